import { readdir } from 'node:fs/promises'
import { type IncomingMessage, request as httpRequest } from 'node:http'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import type { Command } from 'commander'
import { deferred } from '../base/deferred.ts'
import { hasCode, HoldfastError, isErrorCode, toError } from '../base/errors.ts'
import { throwIfAborted } from '../base/signals.ts'
import { type Endpoint, readEndpoint } from '../gateway/endpoint.ts'
import type { ErrorBody } from '../gateway/errors.ts'
import { holderOf } from '../store/holder.ts'
import { connectToPeer } from './connecting.ts'
import { type Invocation, invocationOf } from './invocation.ts'

export interface Request {
  query?: Record<string, string | number | boolean | undefined>
  headers?: Record<string, string>
  /** Sent as JSON. */
  fields?: object
  bytes?: AsyncIterable<Uint8Array>
}

// Longer than any wait of the peer's own, of which a storage challenge is the longest.
const SILENCE_MS = 30 * 60 * 1000

/** One request to the running peer, with a JSON answer. */
export async function ask<Result>(
  invocation: Invocation,
  method: string,
  path: string,
  request?: Request,
): Promise<Result> {
  return (await ApiClient.connect(invocation)).call<Result>(method, path, request)
}

/** The whole of a command that makes one request. Without `asText`, only `--json` prints anything. */
export async function askAndPrint(
  command: Command,
  method: string,
  path: string,
  request?: Request,
  asText: (result: never) => string = () => '',
): Promise<void> {
  const invocation = invocationOf(command)
  const result = await ask<never>(invocation, method, path, request)
  invocation.print(result, asText(result))
}

/** Talks to the running peer of a folder, which proves itself anew on each connection. */
export class ApiClient {
  readonly endpoint: Endpoint
  readonly signal: AbortSignal
  readonly #dir: string
  readonly #timeout: number
  readonly #headers: Request['headers']

  private constructor(
    dir: string,
    endpoint: Endpoint,
    signal: AbortSignal,
    timeout = SILENCE_MS,
    headers?: Request['headers'],
  ) {
    this.#dir = dir
    this.endpoint = endpoint
    this.signal = signal
    this.#timeout = timeout
    this.#headers = headers
  }

  /** For a devnet's folder, the first of its peers that runs. */
  static async connect({ dir, signal }: Invocation): Promise<ApiClient> {
    const devnetPeers = await readdir(join(dir, 'peers')).catch(() => [])
    const folders = [
      dir,
      ...devnetPeers.sort((a, b) => Number(a) - Number(b)).map((name) => join(dir, 'peers', name)),
    ]
    const advice = 'start one with `holdfast start` or `holdfast devnet`, or give another --dir'
    return ApiClient.toFirstOf(folders, signal, `No peer runs in ${dir}; ${advice}`)
  }

  /** `absence` is what to say if nothing runs in any of them. */
  static async toFirstOf(
    folders: readonly string[],
    signal: AbortSignal,
    absence: string,
  ): Promise<ApiClient> {
    let obstacle: string | undefined
    for (const folder of folders) {
      const endpoint = await readEndpoint(folder)
      if (endpoint === undefined) continue
      try {
        const socket = await connectToPeer(folder, endpoint, signal)
        socket.destroy()
        return new ApiClient(folder, endpoint, signal)
      } catch (error) {
        throwIfAborted(signal)
        if (hasCode(error, 'UNAUTHORIZED', 'TIMEOUT')) obstacle ??= error.message
      }
    }
    for (const folder of folders) {
      const pid = await holderOf(folder)
      if (pid === undefined) continue
      const reason =
        obstacle ??
        "it is an app's embedded peer, or is still starting. Use the app, or stop it and run `holdfast start`"
      throw new HoldfastError(
        'UNAVAILABLE',
        `Process ${pid} has ${folder} open, but takes no commands: ${reason}`,
      )
    }
    throw new HoldfastError('UNAVAILABLE', obstacle === undefined ? absence : `${absence} (${obstacle})`)
  }

  /** Its requests carry `headers`, and only `signal` gives them up. */
  withoutTimeout(signal: AbortSignal, headers: Request['headers']): ApiClient {
    return new ApiClient(this.#dir, this.endpoint, signal, 0, headers)
  }

  async call<Result>(method: string, path: string, request?: Request): Promise<Result> {
    return (await json(await this.open(method, path, request))) as Result
  }

  /** Resolves to a successful response, whose body is still to be read. */
  async open(
    method: string,
    path: string,
    { query = {}, headers, fields, bytes }: Request = {},
  ): Promise<IncomingMessage> {
    const url = new URL(path, this.endpoint.api)
    for (const [name, value] of Object.entries(query))
      if (value !== undefined) url.searchParams.set(name, String(value))
    const socket = await connectToPeer(this.#dir, this.endpoint, this.signal).catch((error: unknown) => {
      throw this.explain(new Error(toError(error).message, { cause: error }))
    })
    const outgoing = httpRequest(url, {
      method,
      createConnection: () => socket,
      signal: this.signal,
      headers: {
        authorization: `Bearer ${this.endpoint.token}`,
        connection: 'keep-alive',
        ...((fields ?? bytes) && {
          'content-type': fields ? 'application/json' : 'application/octet-stream',
        }),
        ...this.#headers,
        ...headers,
      },
    })
    const answer = deferred<IncomingMessage>()
    outgoing.on('response', answer.resolve).on('error', answer.reject)
    outgoing.on('close', () => socket.destroy())
    outgoing.setTimeout(this.#timeout, () => outgoing.destroy(new Error('it has fallen silent')))
    if (bytes === undefined) outgoing.end(fields && JSON.stringify(fields))
    else pipeline(failingInto(answer.reject, bytes), outgoing).catch(answer.reject)

    const response = await answer.promise.catch((error: unknown) => {
      throw this.explain(error)
    })
    if ((response.statusCode ?? 500) < 400) return response
    throw await refusalOf(response).finally(() => outgoing.destroy())
  }

  explain(error: unknown): HoldfastError {
    throwIfAborted(this.signal)
    if (error instanceof HoldfastError) return error
    return new HoldfastError(
      'UNAVAILABLE',
      `Lost the peer at ${this.endpoint.api}: ${toError(error).message}`,
      { cause: error },
    )
  }
}

/** Reports a failure to read the input before the torn connection is reported in its place. */
async function* failingInto(
  report: (error: unknown) => void,
  bytes: AsyncIterable<Uint8Array>,
): AsyncGenerator<Uint8Array> {
  try {
    yield* bytes
  } catch (error) {
    report(error)
    throw error
  }
}

async function refusalOf(response: IncomingMessage): Promise<HoldfastError> {
  const { error } = (await json(response).catch(() => ({}))) as Partial<ErrorBody>
  const code = (error as Partial<ErrorBody['error']> | undefined)?.details?.[0]?.metadata.code ?? ''
  return new HoldfastError(
    isErrorCode(code) ? code : 'INTERNAL',
    error?.message ?? `The peer answered with status ${response.statusCode ?? 0}`,
  )
}
