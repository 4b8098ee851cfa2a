// Two-way sortition for a term's subnets: the proposer's draw invites, and each invited peer's own
// draw accepts or names two others.
import { concat, equalBytes, toHex, u64 } from '../../base/bytes.ts'
import { decodeExactly, required } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import type { Voters } from '../../consensus/voters.ts'
import { HASH_BYTES } from '../../crypto/hash.ts'
import { byDistance, positionOfPeer } from '../../crypto/keyspace.ts'
import type { Signer, Verifier } from '../../crypto/signatures.ts'
import { Formation, type Invitation, Signed } from '../../generated/batch.ts'
import { sample, uniform } from './sampling.ts'

/** Who can be drawn. */
export interface Pools {
  voters: Voters
  roll: readonly Uint8Array[]
  replication: number
}

/** A peer's VRF output; `silent` if it gave none, and `unasked` while the proposer still forms the subnets. */
export type AnswerOf = (key: Uint8Array) => Uint8Array | 'silent' | 'unasked'

export interface ParsedFormation {
  signed: Signed
  formation: Formation
  invitation: Invitation
}

export const SUBNET_DRAW = 'log-subnet'
const PURPOSE = 'log-formation'
const WAVES = 3
const REFERRALS = 2
/** Far more than the data stores' invitations can bring. */
const MAX_ANSWERS_OF_OTHERS = 128

export function subnetInput({ log, epoch, term, beacon }: Omit<Invitation, 'proof'>): Uint8Array {
  return concat([log, u64(epoch), u64(term), beacon])
}

/**
 * An unasked peer is taken to accept, so the result also says whom to ask next. Only the proposer
 * knows who was silent. So a silent peer gets a stand-in and yet keeps its seat, after those that answered.
 */
export function drawSubnets(
  { voters, roll, replication }: Pools,
  proposer: Uint8Array,
  output: Uint8Array,
  answerOf: AnswerOf,
): Pick<Formation, 'holders' | 'stores'> {
  function draw(
    purpose: string,
    pool: readonly Uint8Array[],
    size: number,
    isFull: (chosen: Uint8Array[]) => boolean,
  ): Uint8Array[] {
    const chosen: Uint8Array[] = []
    const invited = new Set<Uint8Array>()
    const silent = new Set<Uint8Array>()
    let wave = sample(purpose, output, pool, size)
    for (let waves = 0; waves < WAVES; waves++) {
      const referred: Uint8Array[] = []
      for (const key of wave) {
        if (invited.has(key) || isFull(chosen)) continue
        invited.add(key)
        const answer = answerOf(key)
        if (answer === 'silent') silent.add(key)
        else if (answer === 'unasked' || uniform(`${purpose}/accept`, answer) >= 0.5) chosen.push(key)
        else referred.push(...sample(`${purpose}/refer`, answer, pool, REFERRALS))
      }
      wave = referred
    }
    // Seats that are still empty go to the nearest peers that answer.
    for (const key of isFull(chosen) ? [] : byDistance(pool, positionOfPeer, positionOfPeer(proposer))) {
      if (isFull(chosen)) break
      if (answerOf(key) === 'silent') silent.add(key)
      else if (!chosen.includes(key)) chosen.push(key)
    }
    return [...chosen, ...[...silent].slice(0, size)]
  }

  const members = voters.members.map(({ key }) => key)
  return {
    holders: draw('holders', members, voters.faults + 1, (chosen) =>
      voters.includesHonest(chosen.flatMap((key) => voters.indexOf(key) ?? [])),
    ),
    stores: draw('stores', roll, replication, ({ length }) => length === replication),
  }
}

/** Whether as many of the subnets' peers have answered as can with a third of the roll away. */
export function areStaffed(
  { voters, roll, replication }: Pools,
  { holders, stores, answers }: Pick<Formation, 'holders' | 'stores' | 'answers'>,
): boolean {
  const answerers = answers.map(({ key }) => key)
  const hasAnswered = (key: Uint8Array): boolean => includesKey(answerers, key)
  return (
    stores.filter(hasAnswered).length >= Math.min(replication, Math.floor((2 * roll.length) / 3)) &&
    voters.includesHonest(holders.filter(hasAnswered).flatMap((key) => voters.indexOf(key) ?? []))
  )
}

export function signFormation(signer: Signer, formation: Formation): Uint8Array {
  const statement = Formation.encode(formation)
  return Signed.encode({ statement, signature: signer.sign(PURPOSE, statement) })
}

export function parseFormation(from: Uint8Array | Signed): ParsedFormation {
  const signed = from instanceof Uint8Array ? decodeExactly(Signed, from, 'formation') : from
  const formation = decodeExactly(Formation, signed.statement, 'formation')
  const invitation = required(formation.invitation, 'invitation')
  ensure(invitation.log.length === HASH_BYTES, 'INVALID_INPUT', 'A formation names no log')
  return { signed, formation, invitation }
}

export function inviterOf(voters: Voters, { proposer }: Invitation): Uint8Array {
  return required(voters.members[proposer], 'proposer').key
}

/** Whether VRF proofs back the subnets. Throws if the proposer did not sign them, or the roll is not known. */
export function areSubnetsBacked(
  verifier: Verifier,
  pools: Pools,
  { signed, formation, invitation }: ParsedFormation,
): boolean {
  const proposer = inviterOf(pools.voters, invitation)
  ensure(
    verifier.verify(proposer, PURPOSE, signed.statement, signed.signature),
    'UNAUTHORIZED',
    "A formation's signature is false",
  )
  ensure(formation.rollLength <= pools.roll.length, 'NOT_FOUND', 'A formation names an unknown roll')
  ensure(
    formation.answers.length <= pools.voters.members.length + MAX_ANSWERS_OF_OTHERS,
    'TOO_LARGE',
    'A formation has too many answers',
  )
  const outputOf = (key: Uint8Array, proof: Uint8Array): Uint8Array | undefined =>
    verifier.verifyDraw(key, SUBNET_DRAW, subnetInput(invitation), proof)

  const output = outputOf(proposer, invitation.proof)
  if (output === undefined) return false
  const answers = new Map<string, Uint8Array>()
  for (const { key, proof } of formation.answers) {
    const answer = outputOf(key, proof)
    if (answer === undefined) return false
    answers.set(toHex(key), answer)
  }
  const roll = pools.roll.slice(0, formation.rollLength)
  const drawn = drawSubnets(
    { ...pools, roll },
    proposer,
    output,
    (key) => answers.get(toHex(key)) ?? 'silent',
  )
  return areSame(drawn.holders, formation.holders) && areSame(drawn.stores, formation.stores)
}

function areSame(a: readonly Uint8Array[], b: readonly Uint8Array[]): boolean {
  return a.length === b.length && a.every((key, at) => equalBytes(key, b[at] ?? key))
}

export function includesKey(keys: readonly Uint8Array[] | undefined, key: Uint8Array): boolean {
  return keys?.some((other) => equalBytes(other, key)) ?? false
}
