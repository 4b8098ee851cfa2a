import { isUtf8 } from 'node:buffer'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { type Command, Option } from 'commander'
import { readLocalText, writeLocalFile } from '../../files/local/plain-files.ts'
import type { BucketStatus } from '../../kv/client/bucket.ts'
import { ApiClient, askAndPrint, type Request } from '../api-client.ts'
import { byteSize, wholeNumber } from '../arguments.ts'
import { bucketHeaders, readValue } from '../buckets.ts'
import { examples } from '../examples.ts'
import { type Commands, invocationOf } from '../invocation.ts'
import { standardInput } from '../standard-input.ts'
import { formatBytes, formatLease, formatTable, printable } from '../text.ts'

export const kvCommands: Commands = (program) => {
  const kv = program.command('kv').description('keep values under keys, and always read the latest')
  const onBucket = (name: string, description: string, shown: Record<string, string>): Command =>
    kv
      .command(name)
      .description(description)
      .argument('<token>', "the bucket's token, or @PATH of a file that holds it")
      .addHelpText('after', examples(shown))

  kv.command('create')
    .description('make a bucket and print its write token, which is a secret')
    .addOption(
      new Option('--writers <count>', 'one is a round faster (default: many)').choices(['many', 'one']),
    )
    .option(
      '--faults <t>',
      'how many of its 3t+1 servers may lie (default: the most possible)',
      wholeNumber(0),
    )
    .option('--epochs <count>', 'how long to keep it (default: 30)', wholeNumber(1))
    .option('--size <bytes>', 'the most that it may hold (default: 64MiB)', byteSize)
    .addOption(
      new Option('--proof <kind>', 'shamir needs --writers one (default: hash)').choices(['hash', 'shamir']),
    )
    .addHelpText(
      'after',
      examples({ 'kv create > token': '', 'kv create --json': 'with the read token too' }),
    )
    .action((fields: object, command: Command) =>
      askAndPrint(command, 'POST', '/v1/kv', { fields }, writeTokenOf),
    )

  kv.command('buckets')
    .description('print the write tokens that this peer keeps, which are secrets')
    .addHelpText('after', examples({ 'kv buckets': 'also of a `kv create` that was interrupted' }))
    .action((_options: object, command: Command) =>
      askAndPrint(command, 'GET', '/v1/kv', {}, (all: { writeToken: string }[]) =>
        all.map(writeTokenOf).join('\n'),
      ),
    )

  onBucket('put', "set a key's value", {
    'kv put @token theme dark': '',
    'kv put @token logo < logo.png': 'up to 4 MiB',
    'kv put @token report "$(holdfast put report.pdf)"': 'then `holdfast get TOKEN/report` reads the file',
  })
    .argument('<key>')
    .argument('[value]', 'standard input by default')
    .action((token: string, key: string, value: string | undefined, _options: object, command: Command) => {
      const bytes = value === undefined ? standardInput() : Readable.from([Buffer.from(value)])
      return askBucket(command, token, 'PUT', 'value', { query: { key }, bytes })
    })

  onBucket('get', "print a key's latest value", {
    'kv get @token theme': '',
    'kv get @token logo -o logo.png': '',
  })
    .argument('<key>')
    .option('-o, --output <path>', 'write it here, not to standard output')
    .action(get)

  onBucket('delete', 'delete a key', { 'kv delete @token theme': '' })
    .argument('<key>')
    .action((token: string, key: string, _options: object, command: Command) =>
      askBucket(command, token, 'DELETE', 'value', { query: { key } }),
    )

  onBucket('ls', "list a bucket's keys", { 'kv ls @token': '', 'kv ls @token users/': 'those that start so' })
    .argument('[prefix]')
    .action((token: string, prefix: string | undefined, _options: object, command: Command) =>
      askBucket(command, token, 'GET', 'keys', { query: { prefix } }, (keys: string[]) =>
        keys.map(printable).join('\n'),
      ),
    )

  onBucket('status', 'show a bucket, its servers and its read token', { 'kv status @token': '' }).action(
    (token: string, _options: object, command: Command) =>
      askBucket(command, token, 'GET', 'bucket', {}, describe),
  )

  onBucket('extend', 'keep a bucket for longer, or enlarge it', {
    'kv extend @token --epochs 30 --size 256MiB': '',
  })
    .option('--epochs <count>', 'how many epochs more', wholeNumber(0))
    .option('--size <bytes>', 'its new limit', byteSize)
    .action((token: string, fields: object, command: Command) =>
      askBucket(command, token, 'POST', 'bucket/extend', { fields }, describeLease),
    )

  onBucket('forget', "remove a bucket's write token from this peer, which stops looking after it", {
    'kv forget @token': '',
  }).action((token: string, _options: object, command: Command) =>
    askBucket(command, token, 'POST', 'bucket/forget'),
  )

  onBucket('destroy', 'erase a bucket and all its keys, for good', { 'kv destroy @token': '' }).action(
    (token: string, _options: object, command: Command) => askBucket(command, token, 'DELETE', 'bucket'),
  )
}

/** Other users of a machine can see a command's arguments, but not a private file. */
async function tokenFrom(argument: string): Promise<string> {
  return argument.startsWith('@') ? readLocalText(argument.slice(1)) : argument
}

async function askBucket(
  command: Command,
  token: string,
  method: string,
  path: string,
  request?: Request,
  asText?: (result: never) => string,
): Promise<void> {
  const headers = bucketHeaders(await tokenFrom(token))
  return askAndPrint(command, method, `/v1/kv/${path}`, { ...request, headers }, asText)
}

async function get(
  token: string,
  key: string,
  { output }: { output?: string },
  command: Command,
): Promise<void> {
  const invocation = invocationOf(command)
  const value = await readValue(await ApiClient.connect(invocation), await tokenFrom(token), key)
  if (output !== undefined && output !== '-') {
    await writeLocalFile(output, value)
    invocation.print({ key, path: output }, '')
  } else if (invocation.json) {
    invocation.print(
      { key, ...(isUtf8(value) ? { value: value.toString() } : { base64: value.toString('base64') }) },
      '',
    )
  } else {
    const ending = process.stdout.isTTY && value.at(-1) !== 0x0a ? ['\n'] : []
    await pipeline([value, ...ending], process.stdout, { end: false })
  }
}

function writeTokenOf({ writeToken }: { writeToken: string }): string {
  return writeToken
}

function describeLease(lease: Pick<BucketStatus, 'size' | 'endEpoch'>): string {
  return `Up to ${formatBytes(lease.size)}, ${formatLease(lease)}.`
}

function describe(status: BucketStatus & { readToken: string }): string {
  const { writers, faults, moves, servers, readToken } = status
  return [
    describeLease(status),
    formatTable([
      ['Writers', writers],
      ['Faults tolerated', faults],
      ['Moves', moves],
      ['Read token', readToken],
    ]),
    formatTable([['SERVER', 'STATE'], ...servers.map(({ id, state }) => [id, state])]),
  ].join('\n\n')
}
