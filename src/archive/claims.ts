// The paper's persistence claims. One signed exchange with a peer covers many groups.
import { randomBytes } from 'node:crypto'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { hasBit, KiB } from '../base/bytes.ts'
import { decode } from '../base/codec.ts'
import { ensure, present, toError } from '../base/errors.ts'
import { throwIfAborted } from '../base/signals.ts'
import type { Verifier } from '../crypto/signatures.ts'
import { Claims, type ClaimsRequest } from '../generated/archive.ts'
import type { ServiceContext } from '../ledger/service.ts'
import type { CallOptions } from '../net/call.ts'
import type { Group } from './groups.ts'
import { askClaims, CLAIMS_PURPOSE, claimsMessage, MAX_HEADER_BYTES } from './protocol.ts'
import type { Contact, Ranked } from './registry.ts'
import { type Candidate, scoreOf } from './rules.ts'
import { luckOf, PROOF_BYTES, PROOFS_PER_TURN } from './selection.ts'
import type { Shape } from './shape.ts'

/** What a peer says about one group. */
export interface Statement {
  proof: Uint8Array
  holds: boolean
  caches: boolean
  /** It lacks the fragment, and has no room for it. */
  isFull: boolean
  /** It is giving its seat up. */
  isParting: boolean
  /** It takes its fragment from an upload relay. Known only at first hand. */
  takesDelegated?: boolean
}

/** The statement of a peer whose selection proof is true. */
export interface Claim extends Ranked, Candidate, Statement {
  name: string
}

export interface Inquiry<Question> {
  /** At most `GROUPS_PER_INQUIRY` for each peer. */
  questions: readonly Question[]
  withProofs: boolean
  /** The ledger height that a peer must reach before it answers. */
  height: number
  timeoutMs?(to: Contact): number
  onStatement(question: Question, statement: Statement): void
  /** After a peer's last statement, or its failure. */
  onEnd(to: Contact, error?: Error): void
}

/** A disk rounds a piece up to a block, and indexes it. */
const DISK_SLACK_BYTES = 5 * KiB

export function hasRoomFor({ fragmentBytes }: Shape, room: number): boolean {
  return room >= fragmentBytes + MAX_HEADER_BYTES + DISK_SLACK_BYTES
}

/** `undefined` unless this peer made the proof, and for this chunk. */
export function checkClaim(
  verifier: Verifier,
  { chunk }: Group,
  ranked: Ranked,
  statement: Statement,
): Claim | undefined {
  const luck = luckOf(verifier, ranked.peer, chunk, statement.proof)
  return luck === undefined ? undefined : { ...statement, ...ranked, score: scoreOf(ranked.rank, luck) }
}

/** Puts each peer all its questions in one request. */
export async function inquire<Question extends { group: Group; to: Contact }>(
  context: ServiceContext,
  inquiry: Inquiry<Question>,
  signal: AbortSignal,
): Promise<void> {
  const { questions, withProofs, height } = inquiry
  const byPeer = new Map<string, Question[]>()
  for (const question of questions) {
    const batch = byPeer.get(question.to.name) ?? []
    if (batch.push(question) === 1) byPeer.set(question.to.name, batch)
  }
  const exchanges = [...byPeer.values()].map(async (batch) => {
    const { to } = present(batch[0])
    const request = { groups: batch.map(({ group }) => group), withProofs, nonce: randomBytes(16), height }
    const options = { signal, timeoutMs: inquiry.timeoutMs?.(to) }
    const answer = await ask(context, to.peer, request, options).catch(toError)
    if (signal.aborted) return
    if (answer instanceof Error) {
      inquiry.onEnd(to, answer)
      return
    }
    for (const [at, question] of batch.entries()) {
      inquiry.onStatement(question, statementOf(question.group, answer, at))
      if (withProofs && (at + 1) % PROOFS_PER_TURN === 0) await nextTurn()
      throwIfAborted(signal)
    }
    inquiry.onEnd(to)
  })
  await Promise.all(exchanges)
  throwIfAborted(signal)
}

async function ask(
  { network, signer }: ServiceContext,
  peer: Uint8Array,
  request: ClaimsRequest,
  options: CallOptions,
): Promise<Claims> {
  const { claims, signature } = await network.call(peer, askClaims, request, options)
  const isSigned = signer.verify(peer, CLAIMS_PURPOSE, claimsMessage(request, claims), signature)
  ensure(isSigned, 'UNAUTHORIZED', 'The signature on the claims is false')
  return decode(Claims, claims, 'claims')
}

function statementOf({ shape }: Group, claims: Claims, at: number): Statement {
  const holds = hasBit(claims.held, at)
  return {
    proof: claims.proofs.subarray(at * PROOF_BYTES, (at + 1) * PROOF_BYTES),
    holds,
    caches: hasBit(claims.cached, at),
    isFull: !holds && !hasRoomFor(shape, claims.room),
    isParting: hasBit(claims.parting, at),
    takesDelegated: claims.takesDelegated,
  }
}
