import type { Command } from 'commander'
import { parseId } from '../../files/ids.ts'
import type { FileStatus } from '../../files/storage-class.ts'
import type { PeerInfo } from '../../peer/info.ts'
import { ApiClient } from '../api-client.ts'
import { type Commands, invocationOf } from '../invocation.ts'
import { formatBytes, formatTable } from '../text.ts'

export const statusCommands: Commands = (program) => {
  program
    .command('status')
    .description('show how safe a file is, or how this peer is doing')
    .argument('[id]')
    .action(async (text: string | undefined, _options: object, command: Command) => {
      const invocation = invocationOf(command)
      const id = text === undefined ? undefined : parseId(text).text
      const api = await ApiClient.connect(invocation)
      if (id === undefined) {
        const info = await api.call<PeerInfo>('GET', '/v1/peer')
        invocation.print(info, describePeer(info))
      } else {
        const status = await api.call<FileStatus>('GET', `/v1/files/${id}`)
        invocation.print(status, describeFile(status))
      }
    })
}

function describeFile({ class: className, size, endEpoch, pieces }: FileStatus): string {
  return formatTable([
    ['Class', className],
    ['Size', formatBytes(size)],
    ['Kept until', `epoch ${endEpoch}`],
    ['Pieces', `${pieces.held} of ${pieces.wanted} held; a read needs ${pieces.needed}`],
  ])
}

export function describePeer(info: PeerInfo): string {
  const { credits, storage, epoch } = info
  const shards = info.committee.find(({ id }) => id === info.id)?.shards.length ?? 0
  return formatTable([
    ['Peer', `${info.id} (${info.role})`],
    ['Ledger', `block ${info.height}, epoch ${epoch.number} (${epoch.phase})`],
    ['Shards', `${shards} of ${info.shards}`],
    ['Connections', info.connections],
    [
      'Holds',
      formatBytes(storage.bytes) + (storage.capacity === null ? '' : ` of ${formatBytes(storage.capacity)}`),
    ],
    [
      'Credits',
      `${credits.balance} balance, ${credits.allowance} allowance, ${credits.stake} staked, ${credits.unstaking} unstaking`,
    ],
    ...info.warnings.map((warning) => ['Warning', warning]),
  ])
}
