import { toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { Grouped } from '../../base/grouped.ts'
import { retrying } from '../../base/retry.ts'
import { sleep } from '../../base/signals.ts'
import type { Generation } from '../../generated/kv-state.ts'
import { faultsAmong } from '../generations.ts'
import { type ServerState, statesOf } from '../rounds/conditions.ts'
import { quorumOf } from '../rounds/round.ts'
import { Grants } from './grants.ts'
import type { Link } from './link.ts'
import { Mover } from './mover.ts'
import { isMisplaced } from './placement.ts'

/** When to move: on good grounds, on any server's complaint, or in any case. */
export type Urge = 'if-due' | 'if-asked' | 'always'

const WAKING_MS = 250
const TRIES = 6
/** A server that is unreachable for longer gives way to a spare member. */
const ABSENCE_MS = 15 * 60 * 1000
/** A server that asks for moves alone may be lying, so it has to wait twice as long each time. */
const HEEDING = { firstMs: 10_000, longestMs: 24 * 60 * 60 * 1000 }

/** A writer's care of one bucket. Its one remedy is a move, which leaves every server with all the data. */
export class Steward {
  readonly grants: Grants
  readonly #link: Link
  readonly #mover: Mover
  #absentSince = new Map<string, number>()
  readonly #visits = new Grouped<Urge, boolean>((urges) => this.#visit(urges))
  readonly #heeded = new Map<string, { pauseMs: number; until: number }>()
  #isWaking = false

  constructor(link: Link) {
    this.#link = link
    this.grants = new Grants(link)
    this.#mover = new Mover(link, this.grants)
    link.complaints.listen((server) => this.#wouldHeed(server) && this.wake())
  }

  /** Resolves to whether the bucket moved. */
  tend(urge: Urge): Promise<boolean> {
    return this.#visits.add(urge)
  }

  /** Tends the bucket soon, in the background. */
  wake(): void {
    if (this.#isWaking) return
    this.#isWaking = true
    this.#link.context.tasks.spawn('tending a bucket', async (signal) => {
      // By chance one of several writers starts first, and the others can leave the move to it.
      await sleep(WAKING_MS * (1 + Math.random()), signal)
      this.#isWaking = false
      await retrying(['UNAVAILABLE', 'TIMEOUT', 'WRONG_EPOCH'], TRIES, signal, () => this.tend('if-due'))
    })
  }

  async #visit(urges: readonly Urge[]): Promise<boolean> {
    const link = this.#link
    const { generation } = link.record
    try {
      return await link.during(generation, link.context.tasks.signal, async (signal) => {
        const states = await this.#examine(generation, signal)
        const asking = generation.servers.filter((server, index) =>
          this.#asksForMove(server, states[index], states.length),
        )
        const isDue =
          urges.includes('always') ||
          isMisplaced(link.record, link.context.ledger.committee) ||
          asking.length > faultsAmong(states.length) ||
          asking.some((server) => urges.includes('if-asked') || this.#wouldHeed(server))
        if (isDue) await this.#move(generation, states, asking, signal)
        return isDue
      })
    } catch (error) {
      if (!link.hasLeft(generation)) throw error
      return true
    }
  }

  async #examine(generation: Generation, signal: AbortSignal): Promise<ServerState[]> {
    const states = await statesOf(this.#link.servers(generation, signal))
    const lost = states.flatMap((state, index) => (state === 'lost' ? [index] : []))
    // Such a server counts towards quorums at once, but has missed every write so far.
    for (const index of await this.grants.deliverLate(generation, lost)) states[index] = 'ailing'
    const now = this.#link.context.clock.now()
    const absent = generation.servers.filter((_, index) => states[index] === 'unreachable').map(toHex)
    this.#absentSince = new Map(absent.map((name) => [name, this.#absentSince.get(name) ?? now]))
    return states
  }

  #asksForMove(server: Uint8Array, state: ServerState | undefined, servers: number): boolean {
    if (state !== 'unreachable') return state !== 'sound'
    const { ledger, clock } = this.#link.context
    const absentMs = clock.now() - (this.#absentSince.get(toHex(server)) ?? Infinity)
    return absentMs > ABSENCE_MS && ledger.committee.members.length > servers
  }

  async #move(
    old: Generation,
    states: readonly ServerState[],
    asking: readonly Uint8Array[],
    signal: AbortSignal,
  ): Promise<void> {
    const serving = states.filter((state) => state !== 'lost' && state !== 'unreachable').length
    ensure(
      serving >= quorumOf(states.length),
      'UNAVAILABLE',
      `The bucket cannot move: only ${serving} of its ${states.length} servers answer for it`,
    )
    for (const server of asking) this.#noteHeeded(server)
    const absent = old.servers.filter((_, index) => states[index] === 'unreachable')
    await this.#link.transport.moves.run(() => this.#mover.move(old, absent, signal), signal)
  }

  #wouldHeed(server: Uint8Array): boolean {
    return performance.now() >= (this.#heeded.get(toHex(server))?.until ?? 0)
  }

  #noteHeeded(server: Uint8Array): void {
    const last = this.#heeded.get(toHex(server))
    const pauseMs = last === undefined ? HEEDING.firstMs : Math.min(HEEDING.longestMs, 2 * last.pauseMs)
    this.#heeded.set(toHex(server), { pauseMs, until: performance.now() + pauseMs })
  }
}
