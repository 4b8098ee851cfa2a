import { LRUCache } from 'lru-cache'
import { NO_BYTES, toHex } from '../../base/bytes.ts'
import { decode } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import type { Voters } from '../../consensus/voters.ts'
import { type Claim, Offence, type Report, Signed } from '../../generated/batch.ts'
import { committeeOf } from '../../ledger/rules/committee.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { ensureClaimSigned, isBacked, parseClaim } from '../chain/roles.ts'
import { accusationOf, reportOffence } from '../ledger/audits.ts'
import { penalties, penaltyKey } from '../ledger/records.ts'
import { resultsTopic } from '../protocol.ts'

/** Checks what members claim about their roles, and takes the evidence against them to the ledger. */
export class Auditor {
  readonly #context: ServiceContext
  readonly #reporting = new Set<string>()
  /** The batches for which this peer drew the auditor's role. */
  readonly #audited = new LRUCache<string, true>({ max: 256 })
  /** Results may come before the assignment that makes this peer their auditor. */
  readonly #heard = new LRUCache<string, Signed[]>({ max: 256 })
  #isListening = false

  constructor(context: ServiceContext) {
    this.#context = context
  }

  /** A peer that never serves a log never joins the topic. */
  listen(): void {
    if (this.#isListening) return
    this.#isListening = true
    this.#context.network.gossip.join(resultsTopic, (bytes) => this.#hear(decode(Signed, bytes, 'result')))
  }

  publish(result: Signed): void {
    this.#context.network.gossip.publish(resultsTopic, Signed.encode(result))
  }

  /** Takes on the results of a batch. */
  audit(voters: Voters, { batch }: Claim): void {
    this.#audited.set(toHex(batch), true)
    for (const signed of this.#heard.get(toHex(batch)) ?? []) this.upholds(voters, signed)
  }

  /** Whether proofs back a claim; if not, it is reported. Throws if its signature is false. */
  upholds(voters: Voters, signed: Signed): boolean {
    const { signer } = this.#context
    ensureClaimSigned(signer, voters, signed)
    const holds = isBacked(signer, voters, parseClaim(signed))
    if (!holds) this.report(Offence.FALSE_ROLE, signed)
    return holds
  }

  report(offence: Offence, evidence: Signed, exhibits: Partial<Report> = {}): void {
    const { ledger, tasks, log } = this.#context
    const report = { offence, evidence, approved: NO_BYTES, control: NO_BYTES, ...exhibits }
    const { epoch, key } = accusationOf(ledger.state, report)
    const entry = penaltyKey(epoch, key, offence)
    if (this.#isKnown(entry)) return
    log.warn({ offender: toHex(key), offence }, "reporting a member's offence in a log")
    this.#reporting.add(entry)
    tasks.spawn('reporting an offence', (signal) =>
      ledger.submit(reportOffence, report, signal).finally(() => this.#reporting.delete(entry)),
    )
  }

  /** Whether the member has approved a false transaction in this epoch. */
  distrusts(voters: Voters, member: Uint8Array): boolean {
    return this.#isKnown(penaltyKey(voters.epoch, member, Offence.PASSED_CONTROL))
  }

  #isKnown(entry: string): boolean {
    return this.#reporting.has(entry) || penalties.get(this.#context.ledger.state, entry) !== undefined
  }

  #hear(signed: Signed): boolean {
    const { ledger, signer } = this.#context
    const { epoch, batch, recipient } = parseClaim(signed)
    const voters = epoch === ledger.committee.epoch ? ledger.committee : committeeOf(ledger.state, epoch)
    ensure(recipient === undefined, 'INVALID_INPUT', 'That is no result')
    if (this.#audited.has(toHex(batch))) return this.upholds(voters, signed)
    ensureClaimSigned(signer, voters, signed)
    this.#heard.set(toHex(batch), [...(this.#heard.get(toHex(batch)) ?? []), signed].slice(-8))
    return true
  }
}
