import { fromHex, toHex } from '../base/bytes.ts'
import { decode } from '../base/codec.ts'
import { deferred } from '../base/deferred.ts'
import { Grouped } from '../base/grouped.ts'
import { shuffled } from '../base/lists.ts'
import { abortable, scoped } from '../base/signals.ts'
import { Block, Header } from '../generated/ledger.ts'
import { CatchingUp } from './catching-up.ts'
import type { Parts } from './parts.ts'
import { keepPolling } from './polling.ts'
import { blocksTopic, getTip } from './protocol.ts'

/** How much of the committee answered, in shards. */
export interface Attendance {
  answering: number
  shards: number
  quorum: number
}

// A block that another member has is usually a vote away, and one that a slow peer has, an announcement.
const HINT_PATIENCE_MS = 150
const FRESH_MS = 5000
const MAX_HINTS = 1024
const NEIGHBOURS_ASKED = 3

/** Keeps this peer's chain up to date: by what members announce, and by asking when they do not. */
export class Follower {
  readonly #parts: Parts
  readonly #refreshes = new Grouped<null, Attendance>(() => this.#refresh())
  readonly #catchingUp: CatchingUp
  /** The members that announce their blocks, of this committee. */
  readonly #announcers = new Set<string>()
  /** The heights that peers have claimed, while the blocks may yet come another way. */
  readonly #hinted = new Map<string, number>()
  #refreshedAt = -Infinity
  #leaveTopic: (() => void) | undefined

  constructor(parts: Parts) {
    this.#parts = parts
    this.#catchingUp = new CatchingUp(parts)
  }

  start(): void {
    const { chain, tasks } = this.#parts
    chain.updates.listen(({ epochChanged }) => epochChanged && this.#chooseGossip())
    chain.updates.listen(() => tasks.spawn('saving the chain', () => chain.flush()))
    keepPolling(this.#parts, async (peer, signal) => this.hint(peer, await this.#heightOf(peer, signal)))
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
    if (height <= chain.height) return
    if (!this.#isMember && !this.#catchingUp.wasSlow(peer)) return void this.#catchingUp.offer(peer, height)
    const isWaiting = this.#hinted.has(name)
    if (isWaiting || this.#hinted.size < MAX_HINTS) this.#hinted.set(name, height)
    if (isWaiting || !this.#hinted.has(name)) return
    tasks.spawn('catching up', async (signal) => {
      for (let awaited = height; ;) {
        const hasCome = await chain.reachesWithin(awaited, HINT_PATIENCE_MS, signal)
        awaited = this.#hinted.get(name) ?? 0
        if (hasCome && awaited > chain.height) continue
        this.#hinted.delete(name)
        if (!hasCome) this.#catchingUp.offer(peer, awaited)
        return
      }
    })
  }

  /** Gets this high, with blocks from `peer` unless they come by themselves. */
  async reach(height: number, peer: Uint8Array, signal: AbortSignal): Promise<void> {
    const { chain } = this.#parts
    if (chain.height >= height) return
    if (this.#isMember && (await chain.reachesWithin(height, HINT_PATIENCE_MS, signal))) return
    await this.#catchingUp.reach(height, peer, signal)
  }

  /** Gets as high as `peer` is. */
  async matchTip(peer: Uint8Array, signal: AbortSignal): Promise<void> {
    await this.#catchingUp.reach(await this.#heightOf(peer, signal), peer, signal)
  }

  get #isMember(): boolean {
    const { chain, network } = this.#parts
    return chain.committee.indexOf(network.self) !== undefined
  }

  async #heightOf(peer: Uint8Array, signal: AbortSignal): Promise<number> {
    const { chain, network } = this.#parts
    const { height, announces } = await network.call(peer, getTip, null, { signal })
    if (announces && chain.committee.indexOf(peer) !== undefined) this.#announcers.add(toHex(peer))
    else this.#announcers.delete(toHex(peer))
    this.#chooseGossip()
    return height
  }

  /** Gossip brings each block several times, so it is only for a peer that neither votes nor hears announcements. */
  #chooseGossip(): void {
    const { chain, network } = this.#parts
    for (const name of this.#announcers)
      if (chain.committee.indexOf(fromHex(name)) === undefined) this.#announcers.delete(name)
    if (this.#isMember || network.neighbours().some((peer) => this.#announcers.has(toHex(peer)))) {
      this.#leaveTopic?.()
      this.#leaveTopic = undefined
    } else {
      this.#leaveTopic ??= network.gossip.join(blocksTopic, (bytes, sender) =>
        this.#takeGossip(decode(Block, bytes, 'block'), sender),
      )
    }
  }

  /** Each member has another certificate for a block, so only the first copy is passed on. */
  #takeGossip(block: Block, sender: Uint8Array): boolean {
    const { height } = decode(Header, block.header, 'header')
    const isNext = height === this.#parts.chain.height + 1
    if (isNext) this.#catchingUp.append(block)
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
