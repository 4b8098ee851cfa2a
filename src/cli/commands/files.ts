import { basename } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { type Command, InvalidArgumentError, Option } from 'commander'
import type { ListedFile } from '../../files/files.ts'
import { parseId } from '../../files/ids.ts'
import { readLocalFile, writeLocalFile } from '../../files/local-files.ts'
import { type ByteRange, CLASS_NAMES, type StoredFile } from '../../files/storage-class.ts'
import { ApiClient } from '../api-client.ts'
import { wholeNumber } from '../arguments.ts'
import { type Commands, invocationOf } from '../invocation.ts'
import { formatBytes, formatTable } from '../text.ts'

export const fileCommands: Commands = (program) => {
  program
    .command('put')
    .description('store a file and print its id')
    .argument('<path>', 'the file, or - for standard input')
    .addOption(new Option('--class <class>', 'how to keep it').choices(CLASS_NAMES))
    .option('--epochs <count>', 'how long to keep it (default: 30)', wholeNumber(1))
    .action(async (path: string, options: { class?: string; epochs?: number }, command: Command) => {
      const invocation = invocationOf(command)
      const bytes = await inputOf(path)
      const api = await ApiClient.connect(invocation)
      const query = { ...options, name: path === '-' ? undefined : basename(path) }
      const stored = await api.call<StoredFile>('PUT', '/v1/files', { query, bytes })
      invocation.print(stored, stored.id)
    })

  program
    .command('get')
    .description('read a file')
    .argument('<id>')
    .option('-o, --output <path>', 'write it here, not to standard output')
    .option('--range <first-last>', 'only these bytes, counted from 0, both included', parseRange)
    .action(
      async (
        text: string,
        { output, range }: { output?: string; range?: Partial<ByteRange> },
        command: Command,
      ) => {
        const invocation = invocationOf(command)
        const id = parseId(text).text
        const bytes = download(await ApiClient.connect(invocation), id, range)
        if (output === undefined || output === '-') return pipeline(bytes, process.stdout, { end: false })
        await writeLocalFile(output, bytes)
        invocation.print({ id, path: output }, '')
      },
    )

  program
    .command('ls')
    .description('list the files that this peer has stored')
    .action(async (_options: object, command: Command) => {
      const invocation = invocationOf(command)
      const files = await (await ApiClient.connect(invocation)).call<ListedFile[]>('GET', '/v1/files')
      const rows = files.map((file) => [
        file.id,
        file.class,
        formatBytes(file.size),
        file.endEpoch,
        file.name,
      ])
      invocation.print(files, formatTable([['ID', 'CLASS', 'SIZE', 'END EPOCH', 'NAME'], ...rows]))
    })

  program
    .command('extend')
    .description('keep a file for longer')
    .argument('<id>')
    .requiredOption('--epochs <count>', 'how many epochs more', wholeNumber(1))
    .action(async (text: string, fields: { epochs: number }, command: Command) => {
      const invocation = invocationOf(command)
      const path = `/v1/files/${parseId(text).text}/extend`
      const extended = await (
        await ApiClient.connect(invocation)
      ).call<{ endEpoch: number }>('POST', path, { fields })
      invocation.print(extended, `Kept until epoch ${extended.endEpoch} begins.`)
    })

  program
    .command('delete')
    .description("end this peer's claim on a file; another owner's copy stays")
    .argument('<id>')
    .action(async (text: string, _options: object, command: Command) => {
      const invocation = invocationOf(command)
      const path = `/v1/files/${parseId(text).text}`
      invocation.print(await (await ApiClient.connect(invocation)).call('DELETE', path), '')
    })

  program
    .command('id')
    .description("print a file's id, with no network")
    .argument('<path>', 'the file, or - for standard input')
    .option('--shards <count>', "the network's shards, on which the id depends", wholeNumber(4), 10)
    .action(async (path: string, { shards }: { shards: number }, command: Command) => {
      const invocation = invocationOf(command)
      const { offlineId } = await import('../../files/offline-id.ts')
      const result = await offlineId(await inputOf(path), shards, invocation.signal)
      invocation.print({ ...result, shards }, result.id)
    })
}

async function inputOf(path: string): Promise<AsyncIterable<Uint8Array>> {
  return path === '-' ? process.stdin : (await readLocalFile(path)).bytes
}

function parseRange(text: string): Partial<ByteRange> {
  const [, first, last] = /^\s*(\d+)\s*-\s*(\d*)\s*$/.exec(text) ?? []
  if (first === undefined || (last && Number(last) < Number(first)))
    throw new InvalidArgumentError('Give a range like 0-1023 or 1024-.')
  return { start: Number(first), end: last ? Number(last) + 1 : undefined }
}

/** A response that breaks off cannot say why. Asking for the rest either gets it, or gets the reason. */
async function* download(
  api: ApiClient,
  id: string,
  { start = 0, end }: Partial<ByteRange> = {},
): AsyncGenerator<Uint8Array> {
  for (let position = start; ;) {
    const from = position
    const response = await api.open('GET', `/v1/blobs/${id}`, { query: { start: from, end } })
    try {
      for await (const chunk of response as AsyncIterable<Uint8Array>) {
        position += chunk.length
        yield chunk
      }
      return
    } catch (error) {
      if (position === from) throw api.explain(error)
    }
  }
}
