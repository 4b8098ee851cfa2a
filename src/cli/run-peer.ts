import { ensure, hasCode } from '../base/errors.ts'
import { infoOf, inviteOf } from '../peer/info.ts'
import type { PeerOptions } from '../peer/options.ts'
import { startRuntime } from '../peer/runtime.ts'
import type { ApiFlags } from './api-flags.ts'
import { exitSoon, untilAborted } from './ending.ts'
import { type Invocation, isDevnetFolder } from './invocation.ts'
import { stderrLogger } from './logger.ts'
import { serveApi } from './serve.ts'
import { shownDashboardLink } from './service.ts'
import { formatTable } from './text.ts'

export interface StartOptions
  extends ApiFlags, Omit<PeerOptions, 'dir' | 'role' | 'logger' | 'libp2p' | 'datastore' | 'announce'> {
  announce?: string[] | false
  client?: boolean
}

export async function runPeer(
  invocation: Invocation,
  { apiPort, apiHost, apiName, openPublisher, client, announce, ...chosen }: StartOptions,
): Promise<void> {
  const { dir, signal } = invocation
  const logger = stderrLogger('info')
  ensure(
    !isDevnetFolder(dir),
    'INVALID_DIR',
    `${dir} holds a devnet; give the peer another folder with --dir`,
  )
  const role = client === undefined ? undefined : client ? 'client' : 'storage'
  const options = { ...chosen, announce: announce === false ? [] : announce, dir, role, logger } as const
  const runtime = await startRuntime(options, { firstRole: 'storage', signal }).catch((error: unknown) => {
    if (!signal.aborted || !hasCode(error, 'ABORTED')) throw error
  })
  if (runtime === undefined) return
  try {
    const gateway = await serveApi(runtime, { apiPort, apiHost, apiName, openPublisher })
    const { api, token } = gateway
    const { id, addresses } = infoOf(runtime)
    const invite = inviteOf(runtime)
    invocation.print(
      { event: 'ready', api, token, invite, id, pid: process.pid },
      formatTable([
        ['Peer', id],
        ['Folder', dir],
        ['HTTP', api],
        ['Dashboard', shownDashboardLink(gateway)],
        ['Invite', invite],
      ]),
    )
    logger.info({ id, api, addresses }, 'the peer is running')
    await untilAborted(signal)
    logger.info('stopping')
    await gateway.stop()
  } finally {
    await runtime.stop()
    exitSoon()
  }
}
