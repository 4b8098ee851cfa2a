import { hasCode } from '../base/errors.ts'
import { type Gateway, startGateway } from '../gateway/gateway.ts'
import type { Runtime } from '../peer/runtime.ts'
import type { ApiFlags } from './api-flags.ts'

/** Walrus's, so that its clients find it. */
const USUAL_PORT = 31_415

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
