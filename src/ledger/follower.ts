import { toHex } from '../base/bytes.ts'
import { decode } from '../base/codec.ts'
import { deferred } from '../base/deferred.ts'
import { ensure, hasCode } from '../base/errors.ts'
import { Grouped } from '../base/grouped.ts'
import { Limiter } from '../base/limiter.ts'
import { shuffled } from '../base/lists.ts'
import { abortable, scoped } from '../base/signals.ts'
import { Block, Header, type Tip } from '../generated/ledger.ts'
import { loadCheckpoint } from './checkpoints.ts'
import type { Parts } from './parts.ts'
import { keepPolling } from './polling.ts'
import { blocksTopic, getBlocks, getTip } from './protocol.ts'

/** How much of the committee answered, in shards. */
export interface Attendance {
  answering: number
  shards: number
  quorum: number
}

// A block that another member has is usually a vote away.
const HINT_PATIENCE_MS = 150
const PULL_PATIENCE_MS = 500
const FRESH_MS = 5000
const MAX_HINTS = 16
const NEIGHBOURS_ASKED = 3

/** Keeps this peer's chain up to date: by gossip when that works, and by asking when it does not. */
export class Follower {
  readonly #parts: Parts
  readonly #refreshes = new Grouped<null, Attendance>(() => this.#refresh())
  readonly #loads = new Limiter(1, 1024)
  readonly #hinted = new Set<string>()
  #refreshedAt = -Infinity
  #pulls = 0
  #leaveTopic: (() => void) | undefined

  constructor(parts: Parts) {
    this.#parts = parts
  }

  start(): void {
    const { chain, tasks } = this.#parts
    this.#listenUnlessMember()
    chain.updates.listen(({ epochChanged }) => epochChanged && this.#listenUnlessMember())
    chain.updates.listen(() => tasks.spawn('saving the chain', () => chain.flush()))
    keepPolling(this.#parts, (peer, signal) => this.matchTip(peer, signal))
  }

  /** Fetches every block that was final before this call, if a quorum answers. */
  refresh(signal?: AbortSignal): Promise<Attendance> {
    return abortable(this.#refreshes.add(null), signal)
  }

  /** Refreshes, unless that was done a moment ago. */
  async freshen(signal?: AbortSignal): Promise<void> {
    if (performance.now() - this.#refreshedAt > FRESH_MS) await this.refresh(signal)
  }

  /** `peer` says that it has a block of this height. */
  hint(peer: Uint8Array, height: number): void {
    const { chain, tasks } = this.#parts
    const name = toHex(peer)
    if (height <= chain.height || this.#hinted.has(name) || this.#hinted.size >= MAX_HINTS) return
    this.#hinted.add(name)
    tasks.spawn('catching up', (signal) =>
      this.reach(height, peer, signal).finally(() => this.#hinted.delete(name)),
    )
  }

  /** Gets this high, with blocks from `peer` unless they come by themselves. */
  async reach(height: number, peer: Uint8Array, signal: AbortSignal): Promise<void> {
    const { chain, network } = this.#parts
    if (chain.height >= height) return
    const isMember = chain.committee.indexOf(network.self) !== undefined
    if (isMember && (await chain.reachesWithin(height, HINT_PATIENCE_MS, signal))) return
    await this.#catchUp(peer, height, undefined, signal)
  }

  /** Gets as high as `peer` is. */
  async matchTip(peer: Uint8Array, signal: AbortSignal): Promise<void> {
    const tip = await this.#parts.network.call(peer, getTip, null, { signal })
    await this.#catchUp(peer, tip.height, tip, signal)
  }

  async #catchUp(
    peer: Uint8Array,
    height: number,
    knownTip: Tip | undefined,
    signal: AbortSignal,
  ): Promise<void> {
    const { chain } = this.#parts
    while (chain.height < height) {
      // One download at a time is enough, as long as it gets somewhere.
      if (this.#pulls > 0 && (await chain.reachesWithin(chain.height + 1, PULL_PATIENCE_MS, signal))) continue
      const before = chain.height
      this.#pulls++
      try {
        const startsAfresh = before === 0 && (knownTip?.checkpointHeight ?? 0) > 0
        if (startsAfresh || !(await this.#pullBlocks(peer, signal))) await this.#pullCheckpoint(peer, signal)
      } finally {
        this.#pulls--
      }
      ensure(chain.height > before, 'UNAVAILABLE', `A peer does not have block ${before + 1}`)
    }
  }

  /** Returns whether the peer had the next block. */
  async #pullBlocks(peer: Uint8Array, signal: AbortSignal): Promise<boolean> {
    const { chain, network } = this.#parts
    const from = chain.height + 1
    const { items } = await network.call(peer, getBlocks, { from }, { signal })
    items.forEach((bytes, at) => {
      if (from + at > chain.height) this.#append(decode(Block, bytes, 'block'))
    })
    await chain.flush()
    return items.length > 0
  }

  #pullCheckpoint(peer: Uint8Array, signal: AbortSignal): Promise<void> {
    return this.#loads.run(() => loadCheckpoint(this.#parts, peer, signal), signal)
  }

  #append(block: Block): void {
    try {
      this.#parts.chain.append(block)
    } catch (error) {
      if (hasCode(error, 'INTERNAL', 'DAMAGED'))
        this.#parts.log.error({ err: error }, 'cannot follow the chain')
      throw error
    }
  }

  /** Members learn of blocks by voting on them, and each publishes to the other peers around it. */
  #listenUnlessMember(): void {
    const { chain, network } = this.#parts
    if (chain.committee.indexOf(network.self) === undefined) {
      this.#leaveTopic ??= network.gossip.join(blocksTopic, (bytes, sender) =>
        this.#takeGossip(decode(Block, bytes, 'block'), sender),
      )
    } else {
      this.#leaveTopic?.()
      this.#leaveTopic = undefined
    }
  }

  /** Each member has another certificate for a block, so only the first copy is passed on. */
  #takeGossip(block: Block, sender: Uint8Array): boolean {
    const { height } = decode(Header, block.header, 'header')
    const isNext = height === this.#parts.chain.height + 1
    if (isNext) this.#append(block)
    else this.hint(sender, height)
    return isNext
  }

  async #refresh(): Promise<Attendance> {
    const { chain, network, tasks } = this.#parts
    if (network.neighbours().length === 0) await network.reachBootstrap(tasks.signal).catch(() => undefined)
    for (;;) {
      const { committee, height } = chain
      const answering = await scoped([tasks.signal], (signal) => this.#askAround(signal))
      // New blocks may name members, or addresses, that were not asked.
      const learntMore =
        chain.committee !== committee || (answering < committee.quorum && chain.height > height)
      if (learntMore) continue
      this.#refreshedAt = performance.now()
      return { answering, shards: committee.totalWeight, quorum: committee.quorum }
    }
  }

  /** Returns the shards of the members whose tips this peer has matched. */
  async #askAround(signal: AbortSignal): Promise<number> {
    const { chain, network } = this.#parts
    const { committee } = chain
    const outsiders = network.neighbours().filter((peer) => committee.indexOf(peer) === undefined)
    const peers = [
      ...committee.members.map(({ key }) => key),
      ...shuffled(outsiders).slice(0, NEIGHBOURS_ASKED),
    ]
    const enough = deferred()
    let answering = 0
    const asking = peers.map(async (peer) => {
      await this.matchTip(peer, signal)
      answering += committee.shardsOf(peer).length
      if (answering >= committee.quorum) enough.resolve()
    })
    await Promise.race([enough.promise, Promise.allSettled(asking)])
    return answering
  }
}
