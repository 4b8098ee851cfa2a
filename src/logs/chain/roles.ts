// Two-way sortition for a batch: an assigner's draw picks recipients, and their own draws their roles.
import { concat, KiB, u64 } from '../../base/bytes.ts'
import { decode, required } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import type { Voters } from '../../consensus/voters.ts'
import { HASH_BYTES } from '../../crypto/hash.ts'
import type { Signer, Verifier } from '../../crypto/signatures.ts'
import { Claim, type Signed } from '../../generated/batch.ts'
import { sample, uniform } from './sampling.ts'

export type Role = 'dispatcher' | 'verifier' | 'bystander' | 'auditor'

export const SEGMENTS = 4
const SEGMENTS_PER_VERIFIER = 2
const RECIPIENTS = 2
/** The leader is stage 0. */
const LAST_STAGE = 3

export const MAX_CLAIM_BYTES = KiB

export const ROLE_DRAW = 'log-role'
const PURPOSE = 'log-claim'

export function roleInput({ log, epoch, batch }: Pick<Claim, 'log' | 'epoch' | 'batch'>): Uint8Array {
  return concat([log, u64(epoch), batch])
}

export function roleOf(output: Uint8Array, stage: number): Role {
  if (stage <= 1) return 'dispatcher'
  const score = uniform('role', output)
  if (score < 0.2) return stage < LAST_STAGE ? 'dispatcher' : 'verifier'
  if (score < 0.6) return 'verifier'
  return score < 0.8 ? 'bystander' : 'auditor'
}

/** The most results that a recipient at this stage can bring back. */
export function mostResults(stage: number): number {
  return RECIPIENTS ** (LAST_STAGE - stage)
}

export function segmentsOf(output: Uint8Array): number[] {
  return sample('segments', output, range(SEGMENTS), SEGMENTS_PER_VERIFIER)
}

/** For each recipient: the member that was drawn, then the nearest to it, which may replace it. */
export function recipientsOf(voters: Voters, output: Uint8Array, path: readonly Claim.Hop[]): number[][] {
  const isFree = (index: number): boolean => !path.some(({ member }) => member === index)
  return sample('recipients', output, voters.indexes.filter(isFree), RECIPIENTS).map((drawn) =>
    [drawn, voters.proposer(drawn, 1)].filter(isFree),
  )
}

export function signClaim(signer: Signer, claim: Claim): Signed {
  const statement = Claim.encode(claim)
  return { statement, signature: signer.sign(PURPOSE, statement) }
}

export function parseClaim(signed: Signed | undefined): Claim {
  const { statement } = required(signed, 'claim')
  const claim = decode(Claim, statement, 'claim')
  const isSound =
    statement.length <= MAX_CLAIM_BYTES &&
    claim.log.length === HASH_BYTES &&
    claim.batch.length === HASH_BYTES
  ensure(isSound, 'INVALID_INPUT', 'A claim is malformed')
  return claim
}

/** The member that answers for a claim. */
export function claimantOf(voters: Voters, { path }: Claim): Uint8Array {
  return required(voters.members[path.at(-1)?.member ?? -1], 'claimant').key
}

export function ensureClaimSigned(verifier: Verifier, voters: Voters, signed: Signed): void {
  const claimant = claimantOf(voters, parseClaim(signed))
  ensure(
    verifier.verify(claimant, PURPOSE, signed.statement, signed.signature),
    'UNAUTHORIZED',
    "A claim's signature is false",
  )
}

/** Whether VRF proofs back every step from the leader to what the claimant says it does. */
export function isBacked(verifier: Pick<Verifier, 'verifyDraw'>, voters: Voters, claim: Claim): boolean {
  const { path } = claim
  return path.every(({ member, proof }, stage) => {
    const key = voters.members[member]?.key
    const output = key && verifier.verifyDraw(key, ROLE_DRAW, roleInput(claim), proof)
    if (output === undefined) return false
    const role = roleOf(output, stage)
    const next = path[stage + 1]?.member ?? claim.recipient
    if (next === undefined) return role === 'verifier' && segmentsOf(output).join() === claim.segments.join()
    const recipients = recipientsOf(voters, output, path.slice(0, stage + 1))
    return role === 'dispatcher' && recipients.flat().includes(next)
  })
}
