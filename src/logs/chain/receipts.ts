// Signatures of more than f shards: one of the signers is honest, so what they say is true.
import type { Voters } from '../../consensus/voters.ts'
import type { Verifier } from '../../crypto/signatures.ts'
import type { Endorsement } from '../../generated/consensus.ts'
import { TermCopy } from '../../generated/log-state.ts'

export interface Attestation {
  purpose: string
  message: Uint8Array
}

/** "I have checked this block's body, and have it on disk." */
export function bodyHeld(blockId: Uint8Array): Attestation {
  return { purpose: 'log-body-held', message: blockId }
}

/** "These blobs hold this term's blocks, and nothing else." */
export function copyChecked(copy: TermCopy): Attestation {
  return { purpose: 'log-copy-checked', message: TermCopy.encode(copy) }
}

export function isAttested(
  verifier: Verifier,
  voters: Voters,
  { purpose, message }: Attestation,
  receipts: readonly Endorsement[],
): boolean {
  const signers = receipts.map(({ member }) => member)
  return voters.includesHonest(signers) && voters.haveSigned(verifier, purpose, message, receipts)
}
