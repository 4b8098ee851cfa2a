import { hasCode } from '../base/errors.ts'
import { onAbort } from '../base/signals.ts'
import { type Gateway, startGateway } from '../gateway/gateway.ts'
import type { Runtime } from '../peer/runtime.ts'
import type { ApiFlags } from './api-flags.ts'

/** Walrus's, so that its clients find it. */
const USUAL_PORT = 31_415
const LAST_WORDS_MS = 100

/** A port that was asked for must be free; the usual one gives way to any other. */
export async function serveApi(runtime: Runtime, flags: ApiFlags): Promise<Gateway> {
  const { apiPort: port, apiHost: host, apiName: names, openPublisher } = flags
  const options = { host, names, openPublisher }
  try {
    return await startGateway(runtime, { ...options, port: port ?? USUAL_PORT })
  } catch (error) {
    if (port !== undefined || !hasCode(error, 'UNAVAILABLE')) throw error
    return startGateway(runtime, { ...options, port: 0 })
  }
}

export function untilAborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => onAbort(signal, () => resolve()))
}

/** For when all has been stopped: libp2p's last timers would hold the process for two seconds more. */
export function exitSoon(): void {
  setTimeout(() => process.exit(), LAST_WORDS_MS).unref()
}
