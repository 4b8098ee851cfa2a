import { hasCode } from '../base/errors.ts'
import { onAbort } from '../base/signals.ts'
import { type Gateway, startGateway } from '../gateway/gateway.ts'
import type { Runtime } from '../peer/runtime.ts'

/** Walrus's, so that its clients find it. */
const USUAL_PORT = 31_415

/** A port that was asked for must be free; the usual one gives way to any other. */
export async function serveApi(runtime: Runtime, port: number | undefined): Promise<Gateway> {
  try {
    return await startGateway(runtime, { port: port ?? USUAL_PORT })
  } catch (error) {
    if (port !== undefined || !hasCode(error, 'UNAVAILABLE')) throw error
    return startGateway(runtime, { port: 0 })
  }
}

export function untilAborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => onAbort(signal, () => resolve()))
}
