import { NO_BYTES } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { scoped } from '../../base/signals.ts'
import type { Voters } from '../../consensus/voters.ts'
import { byDistance, positionOfPeer } from '../../crypto/keyspace.ts'
import type { Verifier } from '../../crypto/signatures.ts'
import type { Endorsement } from '../../generated/consensus.ts'
import { type Experience, Gatherer } from '../../net/hedging.ts'
import type { Attestation } from '../chain/receipts.ts'

export interface Canvass extends Attestation {
  verifier: Verifier
  voters: Voters
  /** Those to ask first. */
  preferred: readonly Uint8Array[]
  experience: Experience
  /** Gets one member's signature. */
  ask(member: Uint8Array, signal: AbortSignal): Promise<Uint8Array>
}

/** Receipts of more than f shards. The members nearest the first preferred one stand in for those that fail. */
export function gatherReceipts(canvass: Canvass, signal: AbortSignal): Promise<Endorsement[]> {
  const { verifier, voters, purpose, message, preferred, experience } = canvass
  const position = (member: number): Uint8Array => positionOfPeer(voters.keyOf(member))
  const order = [
    ...new Set([
      ...preferred.flatMap((key) => voters.indexOf(key) ?? []),
      ...byDistance(voters.indexes, position, positionOfPeer(preferred[0] ?? NO_BYTES)),
    ]),
  ]
  const needed = order.findIndex((_, at) => voters.includesHonest(order.slice(0, at + 1))) + 1
  const receipts: Endorsement[] = []
  const missing = (): number =>
    voters.includesHonest(receipts.map(({ member }) => member)) ? 0 : Math.max(1, needed - receipts.length)
  return scoped([signal], async (asking) => {
    const gatherer = new Gatherer({
      sources: order.map((member) => ({ member, peer: voters.keyOf(member) })),
      ask: async ({ member, peer }) => {
        const signature = await canvass.ask(peer, asking)
        ensure(verifier.verify(peer, purpose, message, signature), 'UNAUTHORIZED', 'A receipt is false')
        receipts.push({ member, signature })
      },
      experience,
      signal: asking,
    })
    ensure(await gatherer.until(missing), 'UNAVAILABLE', `Too few members gave a receipt (${purpose})`)
    return [...receipts]
  })
}
