import { distinctKeys, toHex } from '../base/bytes.ts'
import type { Ledger } from '../ledger/ledger.ts'
import { registrations, rolls } from '../ledger/rules/registry.ts'
import { Borders } from './borders.ts'

/** The neighbourhoods that the ledger's registry draws. Peers at one height agree on them. */
export class Atlas {
  readonly #ledger: Ledger
  #current: Borders | undefined
  #previous: Borders | undefined

  constructor(ledger: Ledger) {
    this.#ledger = ledger
    ledger.updates.listen(({ changed, epochChanged }) => {
      if (!epochChanged && changed !== undefined && registrations.keysAmong(changed).length === 0) return
      this.#current = undefined
      this.#previous = undefined
    })
  }

  /** Of the peers that registered in this epoch or the last, and have not left. */
  get current(): Borders {
    const staying = (): Uint8Array[] =>
      this.#enrolledBy(this.#ledger.epoch.number).filter((peer) => !this.hasLeft(peer))
    return (this.#current ??= new Borders(staying()))
  }

  /** As the last epoch ended, with the peers that have left since and may still be handing over. */
  get previous(): Borders {
    return (this.#previous ??= new Borders(this.#enrolledBy(Math.max(0, this.#ledger.epoch.number - 1))))
  }

  hasLeft(peer: Uint8Array): boolean {
    return registrations.get(this.#ledger.state, toHex(peer))?.left === true
  }

  #enrolledBy(epoch: number): Uint8Array[] {
    const { state } = this.#ledger
    return distinctKeys([...rolls.all(state, epoch - 1), ...rolls.all(state, epoch)])
  }
}
