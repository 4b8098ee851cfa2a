import { NO_BYTES, toHex } from '../../base/bytes.ts'
import { decode } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { Grouped } from '../../base/grouped.ts'
import { Recent } from '../../base/recent.ts'
import { sleep } from '../../base/signals.ts'
import type { Voters } from '../../consensus/voters.ts'
import { type Claim, Digest, Offence, type Report, type Signed } from '../../generated/batch.ts'
import { committeeOf } from '../../ledger/rules/committee.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { ensureClaimSigned, isBacked, parseClaim, roleInput } from '../chain/roles.ts'
import { accusationOf, reportOffence } from '../ledger/audits.ts'
import { penalties, penaltyKey } from '../ledger/records.ts'
import { MAX_DIGEST_CLAIMS, resultsTopic } from '../protocol.ts'
import { Draws } from './draws.ts'

/** No block waits for an audit, and a gossiped message costs every member several. */
const DIGEST_PAUSE_MS = 2000
/** As many as a batch can have. */
const EARLY_RESULTS = 8

/** Checks what members claim about their roles, and takes the evidence against them to the ledger. */
export class Auditor {
  readonly draws: Draws
  readonly #context: ServiceContext
  readonly #digests = new Grouped<Signed>((claims) => this.#gossip(claims))
  readonly #reporting = new Set<string>()
  /** The batches for which this peer drew the auditor's role. */
  readonly #audited = new Recent<string, true>(256)
  /** Results may come before the assignment that makes this peer their auditor. */
  readonly #heard = new Recent<string, Signed[]>(256)
  #isListening = false

  constructor(context: ServiceContext) {
    this.draws = new Draws(context.signer)
    this.#context = context
  }

  /** A peer that never serves a log never joins the topic. */
  listen(): void {
    if (this.#isListening) return
    this.#isListening = true
    this.#context.network.gossip.join(resultsTopic, (bytes) =>
      decode(Digest, bytes, 'digest')
        .claims.map((signed) => this.#hear(signed))
        .every(Boolean),
    )
  }

  publish(result: Signed): void {
    this.#context.tasks.spawn('gossiping a result', () => this.#digests.add(result))
  }

  /** Takes on the results of a batch. */
  audit(voters: Voters, claim: Claim): void {
    const batch = toHex(roleInput(claim))
    this.#audited.set(batch, true)
    for (const signed of this.#heard.get(batch) ?? []) this.upholds(voters, signed)
  }

  /** Whether proofs back a claim whose signature has been checked; if not, it is reported. */
  upholds(voters: Voters, signed: Signed): boolean {
    const holds = isBacked(this.draws, voters, parseClaim(signed))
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

  async #gossip(claims: Signed[]): Promise<void> {
    const { network, tasks } = this.#context
    while (claims.length > 0)
      network.gossip.publish(resultsTopic, Digest.encode({ claims: claims.splice(0, MAX_DIGEST_CLAIMS) }))
    await sleep(DIGEST_PAUSE_MS, tasks.signal)
  }

  #hear(signed: Signed): boolean {
    const { ledger, signer } = this.#context
    const claim = parseClaim(signed)
    const { epoch, recipient } = claim
    const voters = epoch === ledger.committee.epoch ? ledger.committee : committeeOf(ledger.state, epoch)
    ensure(recipient === undefined, 'INVALID_INPUT', 'That is no result')
    ensureClaimSigned(signer, voters, signed)
    const batch = toHex(roleInput(claim))
    if (this.#audited.has(batch)) return this.upholds(voters, signed)
    this.#heard.set(batch, [...(this.#heard.get(batch) ?? []), signed].slice(-EARLY_RESULTS))
    return true
  }
}
