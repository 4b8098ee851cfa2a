// A holder cannot check a fragment against its chunk, so it takes one from an upload relay only if the lease's
// owner has signed that fragment's digest. A delegation thus lets a relay deliver true fragments, and nothing else.
import { concat, equalBytes, toHex } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { hash } from '../crypto/hash.ts'
import type { Signer, Verifier } from '../crypto/signatures.ts'
import type { GroupName } from '../generated/archive.ts'
import { digestOf, type Minted, parseWitnesses } from './witnesses.ts'

const DELEGATION_PURPOSE = 'archive-delegation'

export interface Delegated {
  witnesses: Uint8Array
  delegation: Uint8Array
}

export function delegate(owner: Signer, group: GroupName, witnesses: Uint8Array): Delegated {
  return { witnesses, delegation: owner.sign(DELEGATION_PURPOSE, messageOf(group, witnesses)) }
}

export function ensureSignedBy(
  verifier: Verifier,
  owner: Uint8Array,
  group: GroupName,
  { witnesses, delegation }: Delegated,
): void {
  ensure(
    verifier.verify(owner, DELEGATION_PURPOSE, messageOf(group, witnesses), delegation),
    'UNAUTHORIZED',
    "Only a lease's owner may send its fragments, or sign for another to send them",
  )
}

/** Throws unless `owner` has signed for this very fragment, to be held by `holder`. */
export function ensureDelegated(
  holder: Signer,
  owner: Uint8Array,
  group: GroupName,
  fragment: Minted & Delegated,
): void {
  ensureSignedBy(holder, owner, group, fragment)
  const digest = parseWitnesses(fragment.witnesses).get(toHex(holder.publicKey))
  ensure(
    digest !== undefined && equalBytes(digest, digestOf(fragment.data)),
    'UNAUTHORIZED',
    "The fragment is not the one that the lease's owner signed for",
  )
}

function messageOf({ lease, chunk }: GroupName, witnesses: Uint8Array): Uint8Array {
  return concat([lease, chunk, hash(witnesses)])
}
