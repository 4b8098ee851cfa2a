import { dashboardLink } from '../gateway/endpoint.ts'
import { infoOf, inviteOf } from '../peer/info.ts'
import type { PeerOptions } from '../peer/options.ts'
import { startRuntime } from '../peer/runtime.ts'
import type { ApiFlags } from './api-flags.ts'
import type { Invocation } from './invocation.ts'
import { stderrLogger } from './logger.ts'
import { serveApi, untilAborted } from './serve.ts'
import { formatTable } from './text.ts'

export interface StartOptions
  extends ApiFlags, Omit<PeerOptions, 'dir' | 'role' | 'logger' | 'libp2p' | 'datastore'> {
  client?: boolean
}

export async function runPeer(
  invocation: Invocation,
  { apiPort, apiHost, apiName, openPublisher, client, ...options }: StartOptions,
): Promise<void> {
  const { dir, signal } = invocation
  const logger = stderrLogger('info')
  const runtime = await startRuntime({ ...options, dir, role: client ? 'client' : 'storage', logger })
  try {
    const gateway = await serveApi(runtime, { apiPort, apiHost, apiName, openPublisher })
    const { api, token } = gateway
    const { id, addresses, warnings } = infoOf(runtime)
    const invite = inviteOf(runtime)
    invocation.print(
      { event: 'ready', api, token, invite, id, pid: process.pid },
      formatTable([
        ['Peer', id],
        ['Folder', dir],
        ['HTTP', api],
        ['Dashboard', dashboardLink(gateway)],
        ['Invite', invite],
      ]),
    )
    logger.info({ id, api, addresses }, 'the peer is running')
    for (const warning of warnings) logger.warn(warning)
    await untilAborted(signal)
    logger.info('stopping')
    await gateway.stop()
  } finally {
    await runtime.stop()
  }
}
