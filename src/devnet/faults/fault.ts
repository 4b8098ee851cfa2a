import type { Exchange, Method, Middleware } from '../../net/method.ts'
import type { Runtime } from '../../peer/runtime.ts'

export const MISBEHAVIOURS = [
  'corrupt',
  'silent',
  'forget',
  'stale',
  'equivocate',
  'freeload',
  'honest',
] as const

/**
 * - `corrupt` sends false bytes, and `silent` none at all.
 * - `forget` acknowledges data and drops it.
 * - `freeload` also claims to have it, and fetches it from others when it is asked for it.
 * - `stale` answers with old state, and `equivocate` tells different peers different things.
 */
export type Misbehaviour = (typeof MISBEHAVIOURS)[number]

/** Wraps an honest peer's traffic. */
export interface Fault {
  incoming?: Middleware[]
  outgoing?: Middleware[]
}

/** How one protocol's misbehaviours begin. */
export type FaultTable = Partial<Record<Misbehaviour, (runtime: Runtime) => Fault | Promise<Fault>>>

/** Middleware for one method; the others pass. */
export function on<Request, Response>(
  target: Method<Request, Response>,
  wrap: (
    request: Request,
    next: (request: Request) => Promise<Response>,
    exchange: Exchange,
  ) => Promise<Response>,
): Middleware {
  return (method, request, exchange, next) =>
    (method as unknown) === target
      ? (wrap(request as never, next as never, exchange) as never)
      : next(request)
}

/** Middleware that changes the answers of one method. */
export function altering<Request, Response>(
  target: Method<Request, Response>,
  alter: (response: Response, request: Request) => Response,
): Middleware {
  return on(target, async (request, next) => alter(await next(request), request))
}

/** A copy with one bit changed. */
export function flipped(bytes: Uint8Array, at = bytes.length >> 1): Uint8Array {
  return Uint8Array.from(bytes).fill((bytes[at] ?? 0) ^ 1, at, at + 1)
}
