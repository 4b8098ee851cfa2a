import { ensure } from '../base/errors.ts'
import { LAST_REFUSALS_MS, Poll } from '../consensus/poll.ts'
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

/** Asks every member at once to sign one message. */
export class Endorsing {
  readonly endorsements: Endorsement[] = []
  readonly poll: Poll<number, void>
  readonly #voters: Voters

  constructor(petition: Petition) {
    this.#voters = petition.voters
    this.poll = new Poll(petition.voters.indexes, (member) => this.#ask(petition, member))
  }

  get weight(): number {
    return this.#voters.weightOf(this.endorsements.map(({ member }) => member))
  }

  /** Resolves to whether a quorum signed, as soon as that is known. */
  async quorum(signal: AbortSignal): Promise<boolean> {
    const { poll } = this
    const voters = this.#voters
    const reached = (): boolean => this.weight >= voters.quorum
    await poll.until(() => reached() || voters.includesHonest(poll.failures.keys()), signal)
    if (reached()) return true
    await poll.linger(LAST_REFUSALS_MS, signal)
    return false
  }

  async #ask(petition: Petition, member: number): Promise<void> {
    const { voters, verifier, purpose, message } = petition
    const signature = await petition.ask(voters.keyOf(member))
    if (this.weight >= voters.quorum) return
    const isSigned = verifier.verify(voters.keyOf(member), purpose, message, signature)
    ensure(isSigned, 'UNAUTHORIZED', 'A signature is false')
    this.endorsements.push({ member, signature })
  }
}
