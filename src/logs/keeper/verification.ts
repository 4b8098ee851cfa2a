// The paper's batch verification: the leader's part, and that of the members to whom the batch spreads.
import { randomBytes, randomInt } from 'node:crypto'
import { equalBytes, NO_BYTES, toHex } from '../../base/bytes.ts'
import { ensure, hasCode, present } from '../../base/errors.ts'
import { range, sum } from '../../base/lists.ts'
import { throwIfAborted } from '../../base/signals.ts'
import type { Voters } from '../../consensus/voters.ts'
import { hash, HASH_BYTES, hashFor } from '../../crypto/hash.ts'
import { type Assignment, type Claim, Offence, type Result } from '../../generated/batch.ts'
import { Experience } from '../../net/hedging.ts'
import {
  claimantOf,
  ensureClaimSigned,
  mostResults,
  parseClaim,
  recipientsOf,
  ROLE_DRAW,
  roleInput,
  roleOf,
  SEGMENTS,
  segmentsOf,
  signClaim,
} from '../chain/roles.ts'
import { patiently } from '../patience.ts'
import { assign } from '../protocol.ts'
import { ensureLongEnough, hashesOf, listsHashOf } from '../records/bundles.ts'
import { notesOn, SIGNATURE_BYTES } from '../records/transactions.ts'
import type { LogSource } from '../source.ts'
import type { Auditor } from './audits.ts'

/** A batch as one member has it. The claim's path ends with that member. */
interface Turn {
  source: LogSource
  voters: Voters
  claim: Claim
  output: Uint8Array
  segments: Assignment.Segment[]
}

// The leader's wait, which must end well before the members stop waiting for its block.
const WAIT_MS = 400
const WAIT_MS_PER_TRANSACTION = 0.25
/** Each stage waits less than the one before, so that what it has gathered still counts. */
const STAGE_FACTOR = 0.8

function hexesOf(hashes: Uint8Array): string[] {
  const hex = toHex(hashes)
  const digits = 2 * HASH_BYTES
  return range(Math.floor(hex.length / digits)).map((at) => hex.slice(at * digits, (at + 1) * digits))
}

/**
 * Turns one transaction of each segment into a control, by changing low bytes of its signature's
 * scalar. An inserted one would stand out by its nonce.
 */
function derive(segments: readonly Assignment.Segment[]): {
  segments: Assignment.Segment[]
  controls: Uint8Array[]
} {
  const controls: Uint8Array[] = []
  const derived = segments.map(({ transactions }) => {
    if (transactions.length === 0) return { transactions }
    const at = randomInt(transactions.length)
    const control = Uint8Array.from(present(transactions[at]))
    const spot = SIGNATURE_BYTES / 2 + randomInt(16)
    control.set(randomBytes(8), spot)
    controls.push(control)
    return { transactions: transactions.with(at, control) }
  })
  return { segments: derived, controls }
}

/** A result must be a verifier's, have come down the assignment's own path, and be small enough to pass up. */
function ensureAnswers({ claim: signed, approved, failed }: Result, assigned: Claim, count: number): void {
  const claim = parseClaim(signed)
  const path = [...assigned.path.map(({ member }) => member), assigned.recipient]
  const answers =
    claim.recipient === undefined &&
    equalBytes(roleInput(claim), roleInput(assigned)) &&
    path.every((member, stage) => claim.path[stage]?.member === member) &&
    approved.length + failed.length <= count * HASH_BYTES &&
    equalBytes(claim.approved, hash(approved))
  ensure(answers, 'INVALID_INPUT', 'The result does not answer the assignment')
}

export class Verification {
  readonly #auditor: Auditor
  readonly #experience = new Experience(WAIT_MS)

  constructor(auditor: Auditor) {
    this.#auditor = auditor
  }

  /** As the leader: for each transaction, whether verifiers approved it and none disputed that. */
  async clear(
    source: LogSource,
    voters: Voters,
    { transactions, hashes }: { transactions: Uint8Array[]; hashes: Uint8Array },
    signal: AbortSignal,
  ): Promise<boolean[]> {
    // Without the salt, a verifier could find the controls by hashing.
    const batch = hashFor('log-batch', randomBytes(HASH_BYTES), hashes)
    const claim = { log: source.id, epoch: voters.epoch, batch, path: [] }
    const length = Math.ceil(transactions.length / SEGMENTS)
    const segments = range(SEGMENTS).map((at) => ({
      transactions: transactions.slice(at * length, (at + 1) * length),
    }))
    const results = await this.#dispatch(this.#takeTurn(source, voters, claim, segments), signal)
    const sound = results.filter(({ claim: signed }) => this.#auditor.upholds(voters, present(signed)))
    const approved = new Set(sound.flatMap((result) => hexesOf(result.approved)))
    const disputed = new Set(sound.flatMap((result) => hexesOf(result.failed)))
    return hexesOf(hashes).map((hex) => approved.has(hex) && !disputed.has(hex))
  }

  /** As a recipient: plays the role that this member draws. */
  async serve(
    source: LogSource,
    assignment: Assignment,
    sender: Uint8Array,
    signal: AbortSignal,
  ): Promise<Result[]> {
    const claim = parseClaim(assignment.claim)
    const voters = source.committee
    ensure(claim.epoch === voters.epoch, 'WRONG_EPOCH', `The log is in epoch ${voters.epoch}`)
    const isOurs = claim.recipient === voters.seatOf(source.context.network.self)
    ensure(
      isOurs && equalBytes(claimantOf(voters, claim), sender),
      'UNAUTHORIZED',
      "The assignment is another's",
    )
    const signed = present(assignment.claim)
    ensureClaimSigned(source.context.signer, voters, signed)
    for (const { transactions } of assignment.segments) ensureLongEnough(transactions)
    this.#auditor.listen()
    ensure(this.#auditor.upholds(voters, signed), 'UNAUTHORIZED', 'No draw backs the assignment')

    const turn = this.#takeTurn(source, voters, claim, assignment.segments)
    switch (roleOf(turn.output, claim.path.length)) {
      case 'dispatcher':
        return this.#dispatch(turn, signal)
      case 'verifier':
        return [await this.#verify(turn, signal)]
      case 'auditor':
        this.#auditor.audit(voters, claim)
        return []
      case 'bystander':
        return []
    }
  }

  #takeTurn(
    source: LogSource,
    voters: Voters,
    claim: Pick<Claim, 'log' | 'epoch' | 'batch' | 'path'>,
    segments: Assignment.Segment[],
  ): Turn {
    const { output, proof } = this.#auditor.draws.draw(ROLE_DRAW, roleInput(claim))
    const path = [...claim.path, { member: present(voters.indexOf(source.context.network.self)), proof }]
    // Nothing else of the assigner's claim may get this member's signature.
    const { log, epoch, batch } = claim
    return {
      source,
      voters,
      claim: { log, epoch, batch, path, segments: [], approved: NO_BYTES },
      output,
      segments,
    }
  }

  async #verify({ source, claim, output, segments }: Turn, signal: AbortSignal): Promise<Result> {
    const rules = await source.rules()
    const chosen = segmentsOf(output)
    const transactions = chosen.flatMap((at) => segments[at]?.transactions ?? [])
    const notes = await notesOn(rules, transactions, { checksSignature: () => true }, signal)
    const failed = transactions.filter((_, at) => notes[at]?.code)
    const approved = hashesOf(transactions.filter((_, at) => !notes[at]?.code))
    const signed = signClaim(source.context.signer, { ...claim, segments: chosen, approved: hash(approved) })
    this.#auditor.publish(signed)
    return { claim: signed, approved, failed: hashesOf(failed) }
  }

  async #dispatch(turn: Turn, signal: AbortSignal): Promise<Result[]> {
    const { source, voters, claim, output } = turn
    const handOver = async (candidates: number[]): Promise<Result[]> => {
      for (const recipient of candidates) {
        const key = voters.keyOf(recipient)
        if (this.#experience.doubts(key) || source.context.network.dialer.seemsDown(key)) continue
        try {
          return await this.#assign(turn, recipient, signal)
        } catch (error) {
          throwIfAborted(signal)
          if (!hasCode(error, 'TIMEOUT')) continue
          this.#experience.noteSlow(key)
          break
        }
      }
      return []
    }
    return (await Promise.all(recipientsOf(voters, output, claim.path).map(handOver))).flat()
  }

  async #assign(turn: Turn, recipient: number, signal: AbortSignal): Promise<Result[]> {
    const { network, signer } = turn.source.context
    const stage = turn.claim.path.length - 1
    const { segments, controls } = stage === 0 ? { ...turn, controls: [] } : derive(turn.segments)
    const count = sum(segments.map(({ transactions }) => transactions.length))
    const timeoutMs =
      (WAIT_MS + network.line.delayMs + WAIT_MS_PER_TRANSACTION * count) * STAGE_FACTOR ** stage
    const assignment = { claim: signClaim(signer, { ...turn.claim, recipient }), segments }
    const answer = await patiently(timeoutMs, signal, (limited) =>
      network.call(turn.voters.keyOf(recipient), assign, assignment, { signal: limited }),
    )
    ensure(answer !== undefined, 'TIMEOUT', 'The recipient of a batch is too slow')
    ensure(
      answer.all.length <= mostResults(stage + 1),
      'INVALID_INPUT',
      'A recipient brings too many results',
    )
    for (const result of answer.all) ensureAnswers(result, { ...turn.claim, recipient }, count)
    return answer.all.filter((result) => this.#admits(turn, result, controls))
  }

  #admits({ source, voters }: Turn, { claim, approved }: Result, controls: Uint8Array[]): boolean {
    const signed = present(claim)
    ensureClaimSigned(source.context.signer, voters, signed)
    const control = controls.find((bytes) => listsHashOf(approved, bytes))
    if (control !== undefined) this.#auditor.report(Offence.PASSED_CONTROL, signed, { approved, control })
    return !this.#auditor.distrusts(voters, claimantOf(voters, parseClaim(signed)))
  }
}
