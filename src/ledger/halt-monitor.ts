import { equalBytes, toHex } from '../base/bytes.ts'
import { Nothing } from '../base/codec.ts'
import { hasCode } from '../base/errors.ts'
import { shuffled, sum } from '../base/lists.ts'
import { Vitals } from '../generated/ledger.ts'
import { defineMethod } from '../net/method.ts'
import { peerIdOf } from '../net/peer-ids.ts'
import type { ServiceContext } from './service.ts'

export const getVitals = defineMethod('ledger', 'vitals', Nothing, Vitals)

const TICK_MS = 2000
/** How long a block, or a member's answer, counts as news. */
const FRESH_MS = 11_000
/** A check that has lasted so long asks every member; then no longer vouches for a quorum; then warns. */
const AFTER_MS = { askingAll: 4000, doubt: 8000, warning: 16_000 }
/** Those of a dial and a call. */
const ROUND_TRIPS = 8

interface Check {
  since: number
  /** In ticks, so that a process that has slept or stalled still gives the members their time. */
  waitedMs: number
  /** When each member that can vote last said so. */
  present: Map<string, number>
  hasFailed: boolean
}

/**
 * Tells a halted ledger from an idle one, as neither makes blocks. After a quiet spell a member asks the quorum
 * that answered last time, and any other peer asks one member. Only if that fails are all members asked.
 */
export class HaltMonitor {
  readonly #context: ServiceContext
  readonly #asking = new Set<string>()
  #lastQuorum = new Set<string>()
  #confirmedAt = performance.now()
  #check: Check | undefined

  constructor(context: ServiceContext) {
    this.#context = context
  }

  get warnings(): string[] {
    const { ledger, network } = this.#context
    const check = this.#check
    if (!check?.hasFailed) return []
    const { members, totalWeight: shards, quorum } = ledger.committee
    const missing = members.filter(({ key }) => !check.present.has(toHex(key)))
    const since = new Date(check.since).toISOString().replace(/\.\d+/, '')
    const cause = `only ${this.#shardsOf(check)} of ${shards} shards can vote, and a block needs ${quorum}`
    const isAlone = network.neighbours().length === 0 && members.some(({ key }) => !this.#isSelf(key))
    return [
      `Writes have stopped, at least since ${since}: ${cause}. ` +
        (isAlone ? "This peer has no connections; check this machine's network. " : '') +
        `Members that are missing or cannot vote: ${missing.map(({ key }) => peerIdOf(key).toString()).join(', ')}`,
    ]
  }

  async start(): Promise<void> {
    const { ledger, network, tasks } = this.#context
    await network.serve(getVitals, () => this.#vitals())
    ledger.updates.listen(() => this.#confirm())
    tasks.every(TICK_MS, 'checking for a quorum', () => this.#tick())
  }

  #tick(): void {
    const { clock, ledger, network } = this.#context
    const check = this.#check
    if (check === undefined) {
      if (performance.now() - this.#confirmedAt < FRESH_MS) return
      this.#check = { since: clock.now(), waitedMs: 0, present: new Map(), hasFailed: false }
      return this.#askEach(this.#firstToAsk())
    }
    check.waitedMs += TICK_MS
    const { rttMs, delayMs } = network.line
    check.hasFailed ||= check.waitedMs >= AFTER_MS.warning + ROUND_TRIPS * rttMs + delayMs
    if (check.waitedMs < AFTER_MS.askingAll) return
    const isDue = (key: Uint8Array): boolean =>
      performance.now() - (check.present.get(toHex(key)) ?? -Infinity) > FRESH_MS
    this.#askEach(ledger.committee.members.map(({ key }) => key).filter(isDue))
  }

  #firstToAsk(): Uint8Array[] {
    const { ledger, network } = this.#context
    const { committee } = ledger
    if (!this.#isMember)
      return shuffled(network.neighbours().filter((key) => committee.indexOf(key) !== undefined)).slice(0, 1)
    const members = committee.members.map(({ key }) => key)
    const known = members.filter((key) => this.#lastQuorum.has(toHex(key)))
    return sum(known.map((key) => committee.shardsOf(key).length)) >= committee.quorum ? known : members
  }

  #askEach(members: readonly Uint8Array[]): void {
    for (const member of members) {
      const name = toHex(member)
      if (this.#asking.has(name)) continue
      this.#asking.add(name)
      this.#context.tasks.spawn("asking for a member's vitals", async (signal) => {
        const vitals = await this.#vitalsOf(member, signal)
        this.#asking.delete(name)
        this.#note(name, vitals)
      })
    }
  }

  async #vitalsOf(member: Uint8Array, signal: AbortSignal): Promise<Vitals> {
    if (this.#isSelf(member)) return this.#vitals()
    return this.#context.network.call(member, getVitals, null, { signal }).catch((error: unknown) => ({
      // Release 0.1.0 knows no such method, but a refusal shows that it runs.
      canVote: hasCode(error, 'INVALID_INPUT', 'BUSY'),
      seesQuorum: false,
    }))
  }

  #note(name: string, { canVote, seesQuorum }: Vitals): void {
    const check = this.#check
    if (check === undefined) return
    // One member's word spares a check, but does not end one that is under way.
    if (seesQuorum && !this.#isMember && check.waitedMs < AFTER_MS.askingAll) return this.#confirm()
    if (canVote) check.present.set(name, performance.now())
    else check.present.delete(name)
    if (this.#shardsOf(check) < this.#context.ledger.committee.quorum) return
    this.#lastQuorum = new Set(check.present.keys())
    this.#confirm()
  }

  #confirm(): void {
    this.#check = undefined
    this.#confirmedAt = performance.now()
  }

  #vitals(): Vitals {
    const { database, ledger } = this.#context
    return {
      canVote: ledger.recovery.isComplete && database.hasRoom(),
      seesQuorum: (this.#check?.waitedMs ?? 0) < AFTER_MS.doubt,
    }
  }

  #shardsOf({ present }: Check): number {
    const { members } = this.#context.ledger.committee
    return sum(members.map(({ key, weight }) => (present.has(toHex(key)) ? weight : 0)))
  }

  get #isMember(): boolean {
    const { ledger, network } = this.#context
    return ledger.committee.indexOf(network.self) !== undefined
  }

  #isSelf(key: Uint8Array): boolean {
    return equalBytes(key, this.#context.network.self)
  }
}
