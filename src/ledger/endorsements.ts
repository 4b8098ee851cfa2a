import { Changes } from '../base/changes.ts'
import { ensure, toError } from '../base/errors.ts'
import { atMost } from '../base/signals.ts'
import type { Voters } from '../consensus/voters.ts'
import type { Verifier } from '../crypto/signatures.ts'
import type { Endorsement } from '../generated/consensus.ts'

export interface Petition {
  voters: Voters
  verifier: Verifier
  purpose: string
  message: Uint8Array
  /** Gets one member's signature. */
  ask(member: Uint8Array): Promise<Uint8Array>
}

// Once a quorum is out of reach, the others get a moment more, so that an error gives true counts.
const LAST_ANSWERS_MS = 1000

/** Asks every member at once to sign one message. */
export class Endorsing {
  readonly endorsements: Endorsement[] = []
  /** By member. */
  readonly failures = new Map<number, Error>()
  /** Resolves when every member has signed or failed. */
  readonly finished: Promise<unknown>
  readonly #voters: Voters
  readonly #changes = new Changes()

  constructor(petition: Petition) {
    this.#voters = petition.voters
    this.finished = Promise.all(petition.voters.indexes.map((member) => this.#ask(petition, member)))
  }

  get weight(): number {
    return this.#voters.weightOf(this.endorsements.map(({ member }) => member))
  }

  /** Resolves to whether a quorum signed, as soon as that is known. */
  async quorum(signal: AbortSignal): Promise<boolean> {
    const voters = this.#voters
    const reached = (): boolean => this.weight >= voters.quorum
    await this.#changes.until(() => reached() || voters.includesHonest(this.failures.keys()), signal)
    if (reached()) return true
    const allAnswered = (): boolean => this.endorsements.length + this.failures.size === voters.members.length
    await atMost(LAST_ANSWERS_MS, signal, (limited) => this.#changes.until(allAnswered, limited))
    return false
  }

  async #ask(petition: Petition, member: number): Promise<void> {
    const { voters, verifier, purpose, message } = petition
    try {
      const signature = await petition.ask(voters.keyOf(member))
      if (this.weight >= voters.quorum) return
      ensure(
        verifier.verify(voters.keyOf(member), purpose, message, signature),
        'UNAUTHORIZED',
        'A signature is false',
      )
      this.endorsements.push({ member, signature })
    } catch (error) {
      this.failures.set(member, toError(error))
    } finally {
      this.#changes.announce()
    }
  }
}
