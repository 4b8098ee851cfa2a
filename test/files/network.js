import { afterAll, beforeAll } from 'vitest'
import { LocalDevnet } from '../../src/devnet/local-devnet.ts'
import { startGateway } from '../../src/gateway/gateway.ts'
import { createPeer } from '../../src/index.ts'

/** One devnet for a whole test file, with a client of its own and a gateway on peer 0. */
export function sharedNetwork({ peers = 4, ...gatewayOptions } = {}) {
  const shared = {}
  beforeAll(async () => {
    shared.net = await LocalDevnet.start({ peers })
    shared.client = await createPeer({ join: shared.net.invite })
    shared.gateway = await startGateway(shared.net.at(0).running, { port: 0, ...gatewayOptions })
  })
  afterAll(async () => {
    for (const part of [shared.gateway, shared.client, shared.net]) await part?.stop()
  })
  return shared
}
