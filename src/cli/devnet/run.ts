import { multiaddr } from '@multiformats/multiaddr'
import { ensure, present } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import { checked } from '../../base/options.ts'
import { abortable, throwIfAborted } from '../../base/signals.ts'
import { Layout } from '../../devnet/layout.ts'
import { DevnetOptions } from '../../devnet/options.ts'
import { dashboardLink } from '../../gateway/endpoint.ts'
import type { TransportName } from '../../net/addresses.ts'
import { formatInvite } from '../../peer/invite.ts'
import type { ApiFlags } from '../api-flags.ts'
import type { Invocation } from '../invocation.ts'
import { untilAborted } from '../serve.ts'
import { formatTable } from '../text.ts'
import { ChildHost } from './child-host.ts'
import { type Host, LocalHost, type Started } from './host.ts'

export interface DevnetFlags extends ApiFlags {
  peers?: number
  committee?: number
  shards?: number
  transport?: TransportName
  processes?: number | true
  epoch?: number
  seed?: string
}

const CONTACTS = 10
const PEERS_WITH_API = 32

export async function runDevnet(invocation: Invocation, flags: DevnetFlags): Promise<void> {
  const { processes = 1, apiPort, apiHost, apiName, openPublisher = true, epoch, ...options } = flags
  const { dir, signal } = invocation
  const spans = (transport: TransportName | undefined): void =>
    ensure(
      processes === 1 || transport !== 'memory',
      'INVALID_INPUT',
      'The memory transport cannot span processes; use tcp or quic',
    )
  spans(options.transport)
  const layout = await Layout.open(dir, checked(DevnetOptions, { ...options, epochMs: epoch }, 'option'))
  const { peers, transport } = layout.plan
  spans(transport)
  ensure(
    (options.peers ?? peers) === peers,
    'INVALID_INPUT',
    `The devnet in ${dir} has ${peers} peers; choose another folder for another one`,
  )

  const count = Math.min(peers, processes === true ? peers : processes)
  const hosts: Host[] = count === 1 ? [new LocalHost(layout)] : range(count).map(() => new ChildHost(dir))
  try {
    const started: Started[] = []
    const contacts = (): string[] => started.slice(0, CONTACTS).flatMap(({ addresses }) => addresses)
    for (const index of range(peers)) {
      throwIfAborted(signal)
      const serving =
        index === 0 ? { apiPort, apiHost, apiName, openPublisher } : { apiPort: 0, openPublisher }
      const apiFlags = index < PEERS_WITH_API ? serving : undefined
      started.push(await present(hosts[index % count]).start({ index, contacts: contacts(), apiFlags }))
    }
    await abortable(Promise.all(hosts.map((host) => host.ready())), signal)

    const { api, token } = present(started[0]?.endpoint)
    const invite = formatInvite({
      networkId: layout.networkId,
      addresses: contacts().map((address) => multiaddr(address)),
    })
    invocation.print(
      { event: 'ready', api, token, invite, pids: started.map(({ pid }) => pid) },
      formatTable([
        ['Peers', `${peers} over ${transport}, in ${count} process(es)`],
        ['Folder', dir],
        ['HTTP', api],
        ['Dashboard', dashboardLink({ api, token })],
        ['Invite', invite],
      ]),
    )
    await untilAborted(signal)
  } finally {
    await Promise.all(hosts.map((host) => host.stop()))
  }
}
