import { KiB, MiB } from '../base/bytes.ts'
import type { WireCodec } from './parts.ts'

/** Whose bytes go first on a full line, in this order. */
export const PRIORITIES = ['vote', 'prompt', 'bulk'] as const
export type Priority = (typeof PRIORITIES)[number]

/** One kind of request, declared as data for both ends. */
export interface Method<Request, Response> {
  /** The NAME in `/holdfast/NAME/VERSION`. */
  readonly protocol: string
  readonly name: string
  readonly request: WireCodec<Request>
  readonly response: WireCodec<Response>
  readonly maxRequestBytes: number
  readonly maxResponseBytes: number
  /** How long a peer that has the whole request may take to begin its answer. */
  readonly timeoutMs: number
  /** `prompt` by default. */
  readonly priority?: Priority
  /** Whether a handler that has answered uses no byte of the request again, so that it can be freed at once. */
  readonly isTransient?: boolean
}

export type AnyMethod = Method<unknown, unknown>

type Limits = Pick<
  AnyMethod,
  'maxRequestBytes' | 'maxResponseBytes' | 'timeoutMs' | 'priority' | 'isTransient'
>

/** By default a request and its answer have 1 KiB each, and 15 s. */
export function defineMethod<Request, Response>(
  protocol: string,
  name: string,
  request: WireCodec<Request>,
  response: WireCodec<Response>,
  limits: Partial<Limits> = {},
): Method<Request, Response> {
  return {
    protocol,
    name,
    request,
    response,
    maxRequestBytes: KiB,
    maxResponseBytes: KiB,
    timeoutMs: 15_000,
    ...limits,
  }
}

export interface Exchange {
  /** The public key of the peer at the other end, as the connection proved it. */
  readonly peer: Uint8Array
  /** Fires on cancellation, at the deadline, and when either peer goes away. */
  readonly signal: AbortSignal
}

export type Handler<Request, Response> = (
  request: Request,
  exchange: Exchange,
) => Response | Promise<Response>

export type Middleware = <Request, Response>(
  method: Method<Request, Response>,
  request: Request,
  exchange: Exchange,
  next: (request: Request) => Promise<Response>,
) => Promise<Response>

/** Stands between a peer and the network. A devnet makes its faults with one. */
export interface Interceptor {
  incoming: Middleware
  outgoing: Middleware
  allowsPeer(peer: Uint8Array): boolean
  allowsGossip(): boolean
}

export const passThrough: Interceptor = {
  incoming: (_method, request, _exchange, next) => next(request),
  outgoing: (_method, request, _exchange, next) => next(request),
  allowsPeer: () => true,
  allowsGossip: () => true,
}

/** The weight that one peer may have in progress on one protocol: 128 small requests. */
export const WINDOW = 32 * MiB
const MIN_WEIGHT = 256 * KiB

/** The memory that a request may take at its server. */
export function weightOf(method: AnyMethod, bodyBytes: number): number {
  return Math.max(bodyBytes, method.maxResponseBytes, MIN_WEIGHT)
}

/** Version 2 of a protocol has the same methods as version 1, and sends long bodies in slices. */
export function protocolId(name: string, version: 1 | 2 = 1): string {
  return `/holdfast/${name}/${version}.0.0`
}
