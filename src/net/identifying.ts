import type { Identify } from '@libp2p/identify'
import type { Connection, Libp2p } from '@libp2p/interface'
import { toError } from '../base/errors.ts'
import { Scope, sleep } from '../base/signals.ts'
import type { Logger } from '../base/tasks.ts'

const TRIES = 6
const FIRST_PAUSE_MS = 1000

/**
 * Runs identify on each new connection until it succeeds. libp2p tries once, and after a failure the
 * connection stays open but never carries gossip, joins the DHT or offers a relay.
 */
export function identifyConnections(node: Libp2p<{ identify: Identify }>, log: Logger): void {
  async function identify(connection: Connection, closed: AbortSignal): Promise<unknown> {
    for (let tried = 1; ; tried++) {
      try {
        return await node.services.identify.identify(connection)
      } catch (error) {
        const isHopeless = connection.status !== 'open' || toError(error).name === 'UnsupportedProtocolError'
        if (isHopeless || tried === TRIES) throw error
      }
      await sleep(FIRST_PAUSE_MS * 2 ** (tried - 1), closed)
    }
  }

  node.addEventListener('connection:open', ({ detail: connection }) => {
    const life = new Scope()
    const end = (): void => life.close()
    connection.addEventListener('close', end)
    identify(connection, life.signal)
      .catch((error: unknown) => log.debug({ err: error }, 'a peer has not identified itself'))
      .finally(() => connection.removeEventListener('close', end))
  })
}
