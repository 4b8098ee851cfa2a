import { infoOf, inviteOf } from '../peer/info.ts'
import { startRuntime } from '../peer/runtime.ts'
import type { Invocation } from './invocation.ts'
import { stderrLogger } from './logger.ts'
import { serveApi, untilAborted } from './serve.ts'
import { formatTable } from './text.ts'

export interface StartOptions {
  join?: string
  listen?: string[]
  capacity?: number
  apiPort?: number
  client?: boolean
}

export async function runPeer(
  invocation: Invocation,
  { apiPort, client, ...options }: StartOptions,
): Promise<void> {
  const { dir, signal } = invocation
  const logger = stderrLogger('info')
  const runtime = await startRuntime({ ...options, dir, role: client ? 'client' : 'storage', logger })
  try {
    const gateway = await serveApi(runtime, apiPort)
    const { api, token } = gateway
    const { id, warnings } = infoOf(runtime)
    const invite = inviteOf(runtime)
    invocation.print(
      { event: 'ready', api, token, invite, id, pid: process.pid },
      formatTable([
        ['Peer', id],
        ['Folder', dir],
        ['HTTP', api],
        ['Invite', invite],
      ]),
    )
    for (const warning of warnings) logger.warn(warning)
    await untilAborted(signal)
    await gateway.stop()
  } finally {
    await runtime.stop()
  }
}
