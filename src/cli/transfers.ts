import { addAbortSignal } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { ensure } from '../base/errors.ts'
import { abortable } from '../base/signals.ts'
import type { Quote } from '../files/files.ts'
import { isFolder, targetIn } from '../files/folders/folder.ts'
import { readTree } from '../files/folders/packing.ts'
import { type LocalSource, readLocal } from '../files/local/reading.ts'
import { saveLocal } from '../files/local/saving.ts'
import { ProgressMeter } from '../files/progress.ts'
import { partOf, readReporting } from '../files/ranges.ts'
import type { ByteRange, OpenFile, PutResult } from '../files/storage-class.ts'
import { EXPECTED_LENGTH } from '../gateway/endpoint.ts'
import type { Dated } from '../gateway/routes/dated.ts'
import { resolveAddress } from './addresses.ts'
import { ApiClient, ask } from './api-client.ts'
import type { Invocation } from './invocation.ts'
import { followTransfer } from './progress-feed.ts'
import { type ProgressStyle, withProgress } from './progress.ts'
import { withPublicNotice } from './public-notice.ts'
import { standardInput } from './standard-input.ts'
import { formatBytes, formatExpiry, printable } from './text.ts'

export interface PutFlags {
  class?: string
  epochs?: number
  encrypt?: boolean
  permanent?: boolean
  upload?: string
  name?: string
  contentType?: string
  dryRun?: boolean
}

export interface GetFlags {
  output?: string
  range?: Partial<ByteRange>
  force?: boolean
}

export function inputOf(path: string, { signal }: Invocation): Promise<LocalSource> {
  if (path === '-')
    return Promise.resolve({ name: '', size: undefined, bytes: addAbortSignal(signal, standardInput()) })
  const onSkipped = (skipped: string, what: string): void =>
    console.error(`holdfast: left out ${printable(skipped)}, which is ${what}`)
  return readLocal(path, { signal, onSkipped })
}

export async function put(
  invocation: Invocation,
  path: string,
  { dryRun, ...flags }: PutFlags,
): Promise<void> {
  const input = await inputOf(path, invocation)
  if (dryRun) return printQuote(invocation, input, flags)
  const query = {
    name: input.name,
    resumeKey: input.resumeKey,
    ...flags,
    contentType: input.contentType ?? flags.contentType,
  }
  const headers = input.size === undefined ? undefined : { [EXPECTED_LENGTH]: String(input.size) }
  const send = (peer: ApiClient): Promise<Dated<PutResult>> =>
    withProgress(invocation.json ? 'none' : 'bar', (show) =>
      followTransfer(
        peer,
        (progress) => show({ ...progress, total: input.size }),
        (api) => api.call('PUT', '/v1/files', { query, headers, bytes: input.bytes }),
      ),
    )
  const isSecret = flags.encrypt === true || flags.class === 'archive'
  const stored = await ApiClient.connect(invocation)
    .then((peer) => (isSecret ? send(peer) : withPublicNotice(invocation, () => send(peer))))
    .finally(() => path === '-' && process.stdin.destroy())
  if (stored.warning !== undefined) console.error(`holdfast: warning: ${stored.warning}`)
  invocation.print(stored, stored.id)
}

async function printQuote(invocation: Invocation, input: LocalSource, flags: PutFlags): Promise<void> {
  let size = input.size ?? 0
  if (input.size === undefined) for await (const chunk of input.bytes) size += chunk.length
  const query = { size, class: flags.class, epochs: flags.epochs, encrypt: flags.encrypt }
  const quote = await ask<Dated<Quote>>(invocation, 'GET', '/v1/quote', { query })
  invocation.print(
    { dryRun: true, size, ...quote },
    `Storing ${formatBytes(size)} would cost ${quote.cost} credits, and keep it until ${formatExpiry(quote)}.`,
  )
}

export async function get(invocation: Invocation, address: string, flags: GetFlags): Promise<void> {
  const { output = '-', range, force } = flags
  const connect = (): Promise<ApiClient> => ApiClient.connect(invocation)
  const { id, link, path } = await resolveAddress(invocation, address)
  const download = async (api: ApiClient, meter: ProgressMeter): Promise<void> => {
    const { signal } = api
    const stream = await openRemote(api, id)
    const target = targetIn(stream, link.isFolder ? await readTree(stream, signal) : undefined, path)
    if (output !== '-') return saveLocal(target, output, { id, range, force, signal, meter })
    ensure(
      !isFolder(target),
      'INVALID_INPUT',
      'That is a folder; save it with -o PATH, or name a file in it as ID/path',
    )
    const bytes = readReporting(partOf(target.content, range), { signal, meter })
    await abortable(pipeline(bytes, process.stdout, { end: false }), signal)
  }
  const style: ProgressStyle = output === '-' && process.stdout.isTTY ? 'lines' : 'bar'
  await withProgress(invocation.json ? 'none' : style, async (show) => {
    // What arrives here has been checked, so only the outages are the peer's to tell.
    const meter = new ProgressMeter(show)
    await followTransfer(
      await connect(),
      ({ waiting = false }) => meter.setWaiting(waiting),
      (api) => download(api, meter),
    )
  })
  if (output !== '-') invocation.print({ id, path: output }, '')
}

/** A file's stream, as the running peer checks and decrypts it. */
async function openRemote(api: ApiClient, id: string): Promise<OpenFile> {
  const { size } = await api.call<{ size: number }>('GET', `/v1/files/${id}/attributes`)
  return {
    size,
    // A response that breaks off cannot say why. Asking for the rest either gets it, or gets the reason.
    async *read({ start, end }) {
      for (let position = start; position < end;) {
        const from = position
        const response = await api.open('GET', `/v1/files/${id}/stream`, {
          headers: { range: `bytes=${from}-${end - 1}` },
        })
        try {
          for await (const chunk of response as AsyncIterable<Uint8Array>) {
            position += chunk.length
            yield chunk
          }
        } catch (error) {
          if (position === from) throw api.explain(error)
        }
      }
    },
  }
}
