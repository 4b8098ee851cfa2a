import type { Command } from 'commander'
import { parseId } from '../../files/ids.ts'
import { dashboardLink } from '../../gateway/endpoint.ts'
import type { FileReport } from '../../gateway/routes/files.ts'
import type { PeerInfo } from '../../peer/info.ts'
import { ApiClient, askAndPrint } from '../api-client.ts'
import { examples } from '../examples.ts'
import { describeHandover } from '../handover-text.ts'
import { type Commands, invocationOf } from '../invocation.ts'
import { formatBytes, formatExpiry, formatTable } from '../text.ts'

export const statusCommands: Commands = (program) => {
  program
    .command('status')
    .description('show how safe a file is, or how this peer is doing')
    .argument('[id]')
    .addHelpText('after', examples({ status: 'this peer', 'status ID': "asks the file's holders now" }))
    .action((id: string | undefined, _options: object, command: Command) =>
      id === undefined
        ? askAndPrint(command, 'GET', '/v1/peer', {}, describePeer)
        : askAndPrint(command, 'GET', `/v1/files/${parseId(id).text}`, {}, describeFile),
    )

  program
    .command('dashboard')
    .description("print a link to this peer's dashboard; it holds the token, so keep it to yourself")
    .addHelpText('after', examples({ dashboard: 'open the result in a browser' }))
    .action(async (_options: object, command: Command) => {
      const invocation = invocationOf(command)
      const url = dashboardLink((await ApiClient.connect(invocation)).endpoint)
      invocation.print({ url }, url)
    })
}

function describeFile(status: FileReport): string {
  const { held, wanted, needed } = status.pieces
  const table = formatTable([
    ['Class', status.class],
    ['Size', formatBytes(status.size)],
    ['Pieces', `${held} of ${wanted} held; a read needs ${needed}`],
    ['Kept until', formatExpiry(status)],
  ])
  return `${status.safety.summary}\n\n${table}`
}

function describePeer(info: PeerInfo): string {
  const { credits, storage, epoch } = info
  const shards = info.committee.find(({ id }) => id === info.id)?.shards.length ?? 0
  return formatTable([
    ['Peer', `${info.id} (${info.role})`],
    ['DID', info.did],
    ['Ledger', `block ${info.height}, epoch ${epoch.number} (${epoch.phase})`],
    ['Shards', `${shards} of ${info.shards}`],
    ['Connections', info.connections],
    ['Reachable', info.reachability],
    ['Holds', `${formatBytes(storage.bytes)} of others' data`],
    [
      'Disk',
      formatBytes(storage.onDisk) + (storage.capacity === null ? '' : ` of ${formatBytes(storage.capacity)}`),
    ],
    ...(info.handover.state === 'staying' ? [] : [['Handover', describeHandover(info.handover)]]),
    [
      'Credits',
      `${credits.balance} balance, ${credits.allowance} allowance, ${credits.stake} staked, ${credits.unstaking} unstaking`,
    ],
    ...info.warnings.map((warning) => ['Warning', warning]),
  ])
}
