import type { Command } from 'commander'
import { dashboardLink } from '../../gateway/endpoint.ts'
import type { FileReport } from '../../gateway/routes/files.ts'
import type { PeerInfo } from '../../peer/info.ts'
import { ADDRESS_HELP, askAboutFile } from '../addresses.ts'
import { ApiClient, askAndPrint } from '../api-client.ts'
import { examples } from '../examples.ts'
import { describeHandover } from '../handover-text.ts'
import { type Commands, invocationOf } from '../invocation.ts'
import { formatBytes, formatExpiry, formatTable } from '../text.ts'

export const statusCommands: Commands = (program) => {
  program
    .command('status')
    .description('show how safe a file is, or how this peer is doing')
    .argument('[id]', ADDRESS_HELP)
    .addHelpText('after', examples({ status: 'this peer', 'status ID': "asks the file's holders now" }))
    .action((id: string | undefined, _options: object, command: Command) =>
      id === undefined
        ? askAndPrint(command, 'GET', '/v1/peer', {}, describePeer)
        : askAboutFile(command, id, { method: 'GET' }, describeFile),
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
    ['Peers', `${status.peers.holding} holding; ${status.peers.canLose} may go`],
    ['Pieces', `${held} of ${wanted} held; a read needs ${needed}`],
    ['Class', status.class],
    ['Size', formatBytes(status.size)],
    [
      'Kept until',
      formatExpiry(status) + (status.owned ? '' : '; by another account, which may delete it sooner'),
    ],
    ...(status.expiresSoon
      ? [['Warning', `It expires soon${status.owned ? '; `holdfast extend` keeps it' : ''}`]]
      : []),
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
