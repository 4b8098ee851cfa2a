import { type Command, Option } from 'commander'
import type { ListedFile } from '../../files/listing.ts'
import type { FolderEntry } from '../../files/folders/folder.ts'
import { parseId } from '../../files/ids.ts'
import { formatLink } from '../../files/links.ts'
import { isUnfinishedId } from '../../files/puts/ids.ts'
import type { UnfinishedPut } from '../../files/puts/puts.ts'
import { CLASS_NAMES } from '../../files/storage-class.ts'
import type { Dated } from '../../gateway/routes/dated.ts'
import type { PeerInfo } from '../../peer/info.ts'
import { isLeaseWarning } from '../../peer/lease-warnings.ts'
import { UPLOAD_MODES } from '../../upload/modes.ts'
import { ADDRESS_HELP, askAboutFile, resolveAddress } from '../addresses.ts'
import { ask, askAndPrint } from '../api-client.ts'
import { byteRange, wholeNumber } from '../arguments.ts'
import { examples } from '../examples.ts'
import { type Commands, type Invocation, invocationOf } from '../invocation.ts'
import { formatBytes, formatDate, formatExpiry, formatTable, printable } from '../text.ts'
import type { GetFlags, PutFlags } from '../transfers.ts'

const PATH_HELP = 'a file, a folder, or - for standard input'

export const fileCommands: Commands = (program) => {
  program
    .command('put')
    .description('store a file or folder and print its id; run it again to resume')
    .argument('<path>', PATH_HELP)
    .addOption(new Option('--class <class>', 'how to keep it (default: blob)').choices(CLASS_NAMES))
    .option('--epochs <count>', 'how long to keep it (default: 30)', wholeNumber(1))
    .option('--encrypt', 'encrypt it; the id then carries the key, and is a secret')
    .option('--no-encrypt', 'do not, whatever the settings say')
    .option('--permanent', 'not even you can delete it before it expires')
    .addOption(
      new Option('--upload <how>', 'send it once through a relay, or to each holder (default: auto)').choices(
        UPLOAD_MODES,
      ),
    )
    .option('--name <name>', '(default: the last part of the path)')
    .option('--content-type <type>', '(default: what the name suggests)')
    .option('--dry-run', 'only tell what it would cost')
    .addHelpText(
      'after',
      examples({
        'put report.pdf': '',
        'put photos/ --encrypt --epochs 365': 'a private folder, for a year of one-day epochs',
        'put - --name db.sql < db.sql': 'from standard input',
        'put backup.tar --class archive --dry-run': 'the cost',
      }),
    )
    .action(async (path: string, flags: PutFlags, command: Command) =>
      (await import('../transfers.ts')).put(invocationOf(command), path, flags),
    )

  program
    .command('get')
    .description('read a file or folder; run it again to resume')
    .argument('<id>', ADDRESS_HELP)
    .option('-o, --output <path>', 'write it here, not to standard output')
    .option('--range <first-last>', 'only these bytes, counted from 0, both included', byteRange)
    .option('-f, --force', 'overwrite files that exist')
    .addHelpText(
      'after',
      examples({
        'get ID -o report.pdf': '',
        'get ID/2024/cat.jpg > cat.jpg': 'one file of a folder',
        'get ID --range 0-1023': 'the first kibibyte',
      }),
    )
    .action(async (address: string, flags: GetFlags, command: Command) =>
      (await import('../transfers.ts')).get(invocationOf(command), address, flags),
    )

  program
    .command('ls')
    .description('list what this peer has stored, or what a folder holds')
    .argument('[id]', "a folder's id, or ID/path")
    .option('-r, --recursive', 'also what its folders hold')
    .addOption(new Option('--unfinished', 'the puts that have not finished').conflicts('recursive'))
    .addHelpText(
      'after',
      examples({ ls: 'with the dates of expiry', 'ls ID/2024 -r': '', 'ls --unfinished': '' }),
    )
    .action(
      (
        address: string | undefined,
        flags: { recursive?: boolean; unfinished?: boolean },
        command: Command,
      ) => {
        const invocation = invocationOf(command)
        if (address === undefined)
          return flags.unfinished ? listUnfinished(invocation) : listFiles(invocation)
        if (flags.unfinished) command.error('error: --unfinished takes no id')
        return listFolder(invocation, address, flags.recursive)
      },
    )

  program
    .command('extend')
    .description('keep a file for longer; one in a folder is kept with all of the folder')
    .argument('<id>', ADDRESS_HELP)
    .requiredOption('--epochs <count>', 'how many epochs more', wholeNumber(1))
    .addHelpText('after', examples({ 'extend ID --epochs 30': '' }))
    .action((id: string, fields: { epochs: number }, command: Command) =>
      askAboutFile(
        command,
        id,
        { method: 'POST', route: '/extend', fields },
        (extended: Dated<{ endEpoch: number }>) => `Kept until ${formatExpiry(extended)}.`,
      ),
    )

  program
    .command('delete')
    .description("end this peer's claim on a file; its other names, and another owner's copy, stay")
    .argument('<id>', ADDRESS_HELP)
    .option('--name <name>', 'which one, if the same bytes have several names (default: the latest)')
    .option('--all', 'all its names')
    .addHelpText('after', examples({ 'delete ID': 'nothing is refunded', 'delete ID --name copy.txt': '' }))
    .action((id: string, query: object, command: Command) =>
      isUnfinishedId(id)
        ? askAndPrint(command, 'DELETE', `/v1/files/${id}`)
        : askAboutFile(command, id, { method: 'DELETE', query }, ({ remaining }: { remaining?: string[] }) =>
            remaining === undefined
              ? ''
              : printable(`Deleted one name; the same bytes stay as ${remaining.join(', ')}.`),
          ),
    )

  program
    .command('id')
    .description('print the id that a file or folder gets as a blob, with no network')
    .argument('<path>', PATH_HELP)
    .option('--shards <count>', "the network's shards, on which the id depends", wholeNumber(4), 10)
    .addHelpText('after', examples({ 'id report.pdf --shards 1000': 'as on the public Walrus networks' }))
    .action(async (path: string, { shards }: { shards: number }, command: Command) => {
      const invocation = invocationOf(command)
      const { offlineId } = await import('../../files/offline-id.ts')
      const { bytes, contentType } = await (await import('../transfers.ts')).inputOf(path, invocation)
      const { id: stored, size } = await offlineId(bytes, shards, invocation.signal)
      const id = formatLink({ stored: parseId(stored), isFolder: contentType !== undefined })
      invocation.print({ id, size, shards }, id)
    })
}

async function listFiles(invocation: Invocation): Promise<void> {
  const files = await ask<Dated<ListedFile>[]>(invocation, 'GET', '/v1/files')
  const rows = files.map((file) => [
    file.name + (file.type === 'folder' ? '/' : '') || '-',
    formatBytes(file.size),
    file.class + (file.encrypted ? ', encrypted' : ''),
    file.expired
      ? 'expired'
      : formatDate(file.expiresAt) + (file.expiresSoon ? ` (soon: epoch ${file.endEpoch})` : ''),
    file.id,
  ])
  invocation.print(files, formatTable([['NAME', 'SIZE', 'CLASS', 'EXPIRES', 'ID'], ...rows]))
  const { warnings } = await ask<PeerInfo>(invocation, 'GET', '/v1/peer')
  for (const warning of warnings.filter(isLeaseWarning))
    console.error(`holdfast: warning: ${printable(warning)}`)
}

async function listUnfinished(invocation: Invocation): Promise<void> {
  const puts = await ask<Dated<UnfinishedPut>[]>(invocation, 'GET', '/v1/unfinished')
  const rows = puts.map((put) => [
    put.name || '-',
    formatBytes(put.stored) + (put.size === undefined ? '' : ` of ${formatBytes(put.size)}`),
    put.class,
    put.running ? 'still running' : `${formatDate(put.expiresAt)}, epoch ${put.endEpoch}`,
    put.id,
  ])
  invocation.print(puts, formatTable([['NAME', 'STORED', 'CLASS', 'LAPSES', 'ID'], ...rows]))
  if (puts.length > 0 && !invocation.json)
    console.error('Run the same put again to resume one, or `holdfast delete ID` to free its space.')
}

async function listFolder(invocation: Invocation, address: string, recursive?: boolean): Promise<void> {
  const { id, path } = await resolveAddress(invocation, address)
  const entries = await ask<FolderEntry[]>(invocation, 'GET', `/v1/files/${id}/entries`, {
    query: { path, recursive },
  })
  const rows = entries.map(({ path: name, type, size, mode, modifiedAt, target = '' }) => [
    mode.toString(8).padStart(3, '0'),
    type === 'file' ? formatBytes(size) : '-',
    modifiedAt ? formatDate(modifiedAt) : '-',
    name + { file: '', folder: '/', link: ` -> ${target}` }[type],
  ])
  invocation.print(entries, formatTable([['MODE', 'SIZE', 'MODIFIED', 'NAME'], ...rows]))
}
