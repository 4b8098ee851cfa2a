import { NO_BYTES, toHex } from '../../base/bytes.ts'
import { ensure, hasCode } from '../../base/errors.ts'
import { Grouped } from '../../base/grouped.ts'
import { retrying } from '../../base/retry.ts'
import { scoped, sleep } from '../../base/signals.ts'
import type { Generation } from '../../generated/kv-state.ts'
import { faultsAmong } from '../generations.ts'
import { moveBucket } from '../ledger/module.ts'
import { condition } from '../protocol.ts'
import { quorumOf, type Servers } from '../rounds/round.ts'
import { transfer } from '../rounds/transfer.ts'
import type { Link } from './link.ts'
import { isMisplaced, newGeneration } from './placement.ts'

/** `lost` has lost its seat; `moving` is sealed by a mover that is still at work, and `sealed` by one that is not. */
export type ServerState = 'sound' | 'ailing' | 'lost' | 'moving' | 'sealed' | 'unreachable'

/** When to move: on good grounds, on any server's complaint, or in any case. */
export type Urge = 'if-due' | 'if-asked' | 'always'

const WAKING_MS = 250
const MOVER_WATCH_MS = 500
const TRIES = 10
/** A server that asks for moves alone may be lying, so it has to wait twice as long each time. */
const HEEDING = { firstMs: 10_000, longestMs: 24 * 60 * 60 * 1000 }

export function statesOf(servers: Servers): Promise<ServerState[]> {
  const stateOf = async (server: number): Promise<ServerState> => {
    try {
      const { sealed, moving, ailing } = await servers.call(server, condition, { register: NO_BYTES })
      if (sealed) return moving ? 'moving' : 'sealed'
      return ailing ? 'ailing' : 'sound'
    } catch (error) {
      return hasCode(error, 'NOT_FOUND') ? 'lost' : 'unreachable'
    }
  }
  return Promise.all(Array.from({ length: servers.count }, (_, server) => stateOf(server)))
}

/** A writer's care of one bucket. Its one remedy is a move, which leaves every server with all the data. */
export class Steward {
  readonly #link: Link
  readonly #visits = new Grouped<Urge, boolean>((urges) => this.#visit(urges))
  readonly #heeded = new Map<string, { pauseMs: number; until: number }>()
  #isWaking = false

  constructor(link: Link) {
    this.#link = link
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
        const states = await this.#statesWithNoMover(generation, signal)
        const isDue = urges.includes('always') || this.#isDue(generation, states, urges.includes('if-asked'))
        if (isDue) await link.transport.moves.run(() => this.#move(generation, states, signal), signal)
        return isDue
      })
    } catch (error) {
      if (!link.hasLeft(generation)) throw error
      return true
    }
  }

  async #statesWithNoMover(generation: Generation, signal: AbortSignal): Promise<ServerState[]> {
    for (;;) {
      const states = await scoped([signal], (inner) => statesOf(this.#link.servers(generation, inner)))
      if (states.filter((state) => state === 'moving').length <= faultsAmong(states.length)) return states
      await sleep(MOVER_WATCH_MS, signal)
    }
  }

  #isDue({ servers }: Generation, states: readonly ServerState[], heedsAll: boolean): boolean {
    const { record, context } = this.#link
    const asking = servers.filter((_, index) => states[index] !== 'sound' && states[index] !== 'unreachable')
    return (
      isMisplaced(record, context.ledger.committee) ||
      asking.length > faultsAmong(servers.length) ||
      asking.some((server) => heedsAll || this.#wouldHeed(server))
    )
  }

  async #move(old: Generation, states: readonly ServerState[], signal: AbortSignal): Promise<void> {
    const link = this.#link
    const { ledger } = link.context
    // Once sealed, the bucket serves nobody until the ledger has switched it.
    const { answering, quorum } = await ledger.refresh(signal)
    ensure(answering >= quorum, 'UNAVAILABLE', 'The bucket cannot move while the ledger has no quorum')
    const serving = states.filter((state) => state !== 'lost' && state !== 'unreachable').length
    ensure(
      serving >= quorumOf(states.length),
      'UNAVAILABLE',
      `The bucket cannot move: only ${serving} of its ${states.length} servers answer for it`,
    )

    const absent = new Set(old.servers.filter((_, index) => states[index] === 'unreachable').map(toHex))
    const next = newGeneration({
      bucket: link.access.bucket,
      move: old.move + 1,
      faults: link.record.faults,
      committee: ledger.committee,
      isDoubtful: (member) => absent.has(toHex(member)) || link.context.network.dialer.seemsDown(member),
    })
    await link.grantSeats(next, signal)
    await transfer({
      subject: link.subject,
      open: states.includes('sealed') ? undefined : link.servers(old, signal),
      sealed: link.servers(old, signal, 'mover'),
      target: link.servers(next, signal),
      pen: link.pen(next),
    })
    for (const [index, server] of old.servers.entries()) {
      if (states[index] !== 'sound' && states[index] !== 'unreachable') this.#noteHeeded(server)
    }
    await link.submit(moveBucket, next, signal)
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
