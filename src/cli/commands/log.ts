import { once } from 'node:events'
import { addAbortSignal } from 'node:stream'
import { text as readText } from 'node:stream/consumers'
import { type Command, Option } from 'commander'
import { type HoldfastError, reportedError } from '../../base/errors.ts'
import { cleanPasted } from '../../base/pasted.ts'
import { readLocalText } from '../../files/local/plain-files.ts'
import type { LogInfo, ProvenEvent, Written } from '../../logs/client/types.ts'
import { ApiClient, askAndPrint } from '../api-client.ts'
import { byteSize, repeated, wholeNumber } from '../arguments.ts'
import { examples } from '../examples.ts'
import { type Commands, invocationOf } from '../invocation.ts'
import { formatJson, lineGroups, parseJson } from '../json-lines.ts'
import { standardInput } from '../standard-input.ts'
import { formatBytes, formatLease, formatTable } from '../text.ts'

type Refused = Pick<HoldfastError, 'code' | 'message'>

interface Addressing {
  to?: string[]
}

interface Creating {
  schema: string
  replication?: string
  producer?: string[]
}

export const logCommands: Commands = (program) => {
  const log = program.command('log').description('deliver and store records in one final order')
  const onLog = (name: string, description: string, shown: Record<string, string>): Command =>
    log.command(name).description(description).argument('<log-id>').addHelpText('after', examples(shown))
  const to = (fallback: string): Option =>
    new Option('--to <did>', `a consumer; give it once for each (default: ${fallback})`).argParser(repeated)

  log
    .command('create')
    .description('make a log and print its id')
    .requiredOption('--schema <schema>', 'a JSON Schema: a file, the JSON itself, or a holdfast:schema/ URI')
    .addOption(
      new Option('--replication <count>', 'how many data stores (default: 3)').choices(['3', '5', '7']),
    )
    .option('--public', 'let anyone read it')
    .option('--producer <did>', 'another peer that may write; give it once for each', repeated)
    .option('--epochs <count>', 'how long to keep it (default: 30)', wholeNumber(1))
    .option('--size <bytes>', 'the most that it may hold (default: 256MiB)', byteSize)
    .addHelpText(
      'after',
      examples({
        'log create --schema order.json': '',
        'log create --schema holdfast:schema/message/1 --public': 'a standard schema',
      }),
    )
    .action(create)

  onLog('insert', 'add records, and print their ids once they are final', {
    [`log insert hf1l… '{"text":"hello"}' --to did:key:z6Mk…`]: '',
    'log insert hf1l… < readings.jsonl': 'a record on each line',
  })
    .argument('[record]', 'as JSON; by default, one for each line of standard input')
    .addOption(to('this peer'))
    .action(insert)

  onLog('read', "print a record's newest version", {
    'log read hf1l… AHSd…': '',
    'log read hf1l… AHSd… --json': 'with its height, producer and proof',
  })
    .argument('<record-id>')
    .action((id: string, recordId: string, _options: object, command: Command) =>
      askAndPrint(command, 'GET', pathOf(id, 'records', recordId), {}, ({ record }: ProvenEvent) =>
        formatJson(record),
      ),
    )

  onLog('update', 'replace a record', { [`log update hf1l… AHSd… '{"text":"goodbye"}'`]: '' })
    .argument('<record-id>')
    .argument('[record]', 'as JSON; standard input by default')
    .addOption(to('those that it has'))
    .action(
      async (
        id: string,
        recordId: string,
        json: string | undefined,
        { to }: Addressing,
        command: Command,
      ) => {
        const record = parseJson(
          json === undefined || json === '-' ? await readText(standardInput()) : json,
          'The record',
        )
        await askAndPrint(command, 'PUT', pathOf(id, 'records', recordId), { fields: { record, to } })
      },
    )

  onLog('delete', "delete a record; the log's history keeps it", { 'log delete hf1l… AHSd…': '' })
    .argument('<record-id>')
    .action((id: string, recordId: string, _options: object, command: Command) =>
      askAndPrint(command, 'DELETE', pathOf(id, 'records', recordId)),
    )

  onLog('tail', "print a log's changes, a line of JSON for each, and wait for more", {
    'log tail hf1l…': '',
    'log tail hf1l… --from 120 --no-follow': 'from block 120 to the newest',
  })
    .option('--from <height>', 'the first block (default: the start)', wholeNumber(0))
    .option('--no-follow', 'end after the newest block')
    .action(tail)

  onLog('status', 'show a log, its leader and its subnets', { 'log status hf1l…': '' }).action(
    (id: string, _options: object, command: Command) => askAndPrint(command, 'GET', pathOf(id), {}, describe),
  )

  onLog('extend', 'keep a log for longer', { 'log extend hf1l… --epochs 30': '' })
    .requiredOption('--epochs <count>', 'how many epochs more', wholeNumber(1))
    .action((id: string, fields: object, command: Command) =>
      askAndPrint(
        command,
        'POST',
        pathOf(id, 'extend'),
        { fields },
        ({ endEpoch }: LogInfo) => `Kept until epoch ${endEpoch} begins.`,
      ),
    )

  onLog('retire', 'end a log for everyone, for good', { 'log retire hf1l…': '' }).action(
    (id: string, _options: object, command: Command) => askAndPrint(command, 'DELETE', pathOf(id)),
  )
}

function pathOf(...parts: string[]): string {
  // A URL would drop an empty part, and resolve one of dots.
  const segments = parts.map((part) => encodeURIComponent(cleanPasted(part).replace(/^\.*$/, '?')))
  return `/v1/logs/${segments.join('/')}`
}

async function create(
  { schema: given, replication, producer, ...rest }: Creating,
  command: Command,
): Promise<void> {
  const isUri = given.startsWith('holdfast:')
  const json = isUri || /^\s*\{/.test(given) ? given : await readLocalText(given)
  const schema = isUri ? given : parseJson(json, 'The schema')
  const fields = { ...rest, schema, producers: producer, replication: replication && Number(replication) }
  await askAndPrint(command, 'POST', '/v1/logs', { fields }, ({ id }: LogInfo) => id)
}

/** A line that is refused is reported, and the others go on. */
async function insert(
  id: string,
  json: string | undefined,
  { to }: Addressing,
  command: Command,
): Promise<void> {
  if (json !== undefined && json !== '-') {
    const fields = { record: parseJson(json, 'The record'), to }
    return askAndPrint(
      command,
      'POST',
      pathOf(id, 'records'),
      { fields },
      ({ recordId }: Written) => recordId,
    )
  }
  const invocation = invocationOf(command)
  const client = await ApiClient.connect(invocation)
  const refused: { count: number; firstCode?: string } = { count: 0 }
  const refuse = (number: number, refusal: Refused): void => {
    refused.count++
    refused.firstCode ??= refusal.code
    console.error(`Line ${number}: ${reportedError(refusal.code, refusal.message).message}`)
  }
  for await (const lines of lineGroups(addAbortSignal(invocation.signal, standardInput()))) {
    const parsed = lines.flatMap(({ number, text }) => {
      try {
        return { number, record: parseJson(text, 'The record') }
      } catch (error) {
        refuse(number, error as HoldfastError)
        return []
      }
    })
    const fields = { records: parsed.map(({ record }) => record), to }
    const outcomes = await client.call<(Written | Refused)[]>('POST', pathOf(id, 'batches'), { fields })
    outcomes.forEach((outcome, at) => {
      if ('recordId' in outcome) invocation.print(outcome, outcome.recordId)
      else refuse(parsed[at]?.number ?? 0, outcome)
    })
  }
  if (refused.firstCode)
    throw reportedError(refused.firstCode, `${refused.count} of the lines were not inserted`)
}

async function tail(id: string, query: { from?: number; follow: boolean }, command: Command): Promise<void> {
  const invocation = invocationOf(command)
  const client = await ApiClient.connect(invocation)
  const response = await client.open('GET', pathOf(id, 'events'), { query })
  let kind = ''
  try {
    for await (const lines of lineGroups(response)) {
      for (const { text } of lines) {
        if (text.startsWith('event: ')) kind = text.slice('event: '.length)
        if (!text.startsWith('data: ')) continue
        const data = JSON.parse(text.slice('data: '.length)) as Refused
        if (kind === 'end') return
        if (kind === 'error') throw reportedError(data.code, data.message)
        if (!process.stdout.write(`${formatJson(data)}\n`)) await once(process.stdout, 'drain')
      }
    }
    throw new Error('it closed the stream')
  } catch (error) {
    // Ctrl-C is how following ends.
    if (!invocation.signal.aborted || !query.follow) throw client.explain(error)
  }
}

function describe(info: LogInfo): string {
  const listed = (label: string, items: string[]): string[][] =>
    items.map((item, at) => [at === 0 ? label : '', item])
  return formatTable([
    ['Schema', `${info.schemaUri}, ${info.public ? 'public' : 'private'}`],
    ['Used', `${formatBytes(info.used)} of ${formatBytes(info.size)}, ${formatLease(info)}`],
    ['Height', `${info.height}, in term ${info.term}`],
    ['Leader', info.leader],
    ...listed('Producers', info.producers),
    ...listed('Log chain', info.logChain),
    ...listed('Data stores', info.dataStores),
  ])
}
