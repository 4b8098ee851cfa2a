import { Limiter } from '../base/limiter.ts'
import { createPeer } from '../peer/peer.ts'
import type { Layout } from './layout.ts'
import { MAX_PEERS } from './options.ts'

/** The account that funds a devnet's newcomers. It is a client like any other, and runs only while it pays. */
export class Treasury {
  readonly #dir: string
  readonly #turns = new Limiter(1, MAX_PEERS)

  constructor({ treasuryDir }: Layout) {
    this.#dir = treasuryDir
  }

  pay(peerId: string, amount: number, invite: string): Promise<void> {
    return this.#turns.run(async () => {
      const treasury = await createPeer({ dir: this.#dir, join: invite })
      await treasury.transfer(peerId, amount).finally(() => treasury.stop())
    })
  }
}
