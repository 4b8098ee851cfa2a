import { toHex } from '../base/bytes.ts'
import { decode } from '../base/codec.ts'
import { ensure, hasCode, HoldfastError, toError } from '../base/errors.ts'
import { Recent } from '../base/recent.ts'
import { Scope, scoped } from '../base/signals.ts'
import { Block } from '../generated/ledger.ts'
import { whenSlow } from '../net/slowness.ts'
import { SLOWEST_RATE } from '../net/window.ts'
import { CheckpointLoader, type Fetch } from './checkpoint-loader.ts'
import type { Parts } from './parts.ts'
import { getBlocks } from './protocol.ts'

/** A peer that says that it is ahead. */
interface Source {
  peer: Uint8Array
  height: number
  /** Closed with the reason why it could not deliver. */
  failure: Scope
}

interface Download {
  /** The chain's height when it began. */
  height: number
  isSlow: boolean
  scope: Scope
}

const PATIENCE_MS = 500
/** An answer that takes this long beyond a few round trips came from a peer that is far, or whose line is full. */
const LATE = { ms: 50, roundTrips: 4 }
const MAX_SOURCES = 1024
const MAX_DOWNLOADS = 4
const SLOW_MEMORY_MS = 30_000

/**
 * Fetches what the chain lacks from the peers that say they have it. They take turns, so that nothing comes
 * twice, and a second download begins only beside one whose peer is slow while our line has room.
 */
export class CatchingUp {
  readonly #parts: Parts
  readonly #checkpoints: CheckpointLoader
  /** By peer, the next in turn first. */
  readonly #sources = new Map<string, Source>()
  readonly #downloads = new Map<Source, Download>()
  readonly #slowPeers = new Recent<string, true>(MAX_SOURCES, SLOW_MEMORY_MS)

  constructor(parts: Parts) {
    this.#parts = parts
    this.#checkpoints = new CheckpointLoader(parts)
    parts.chain.updates.listen(() => {
      for (const { isSlow, scope } of this.#downloads.values()) if (isSlow) scope.close()
    })
  }

  wasSlow(peer: Uint8Array): boolean {
    return this.#slowPeers.has(toHex(peer))
  }

  /** `peer` says that it has a block of this height. The download outlives whoever waits for it. */
  offer(peer: Uint8Array, height: number): Source | undefined {
    const known = this.#sources.get(toHex(peer))
    if (known === undefined && this.#sources.size >= MAX_SOURCES) return undefined
    const source = known ?? { peer, height, failure: new Scope() }
    source.height = Math.max(source.height, height)
    this.#sources.set(toHex(peer), source)
    this.#beginNext()
    return source
  }

  /** Resolves once the chain is this high, by anyone's blocks. Throws if `peer` fails to deliver in its turn. */
  async reach(height: number, peer: Uint8Array, signal: AbortSignal): Promise<void> {
    const { chain } = this.#parts
    if (chain.height >= height) return
    const source = this.offer(peer, height)
    ensure(source !== undefined, 'BUSY', 'This peer is catching up; try again shortly')
    await scoped([signal, source.failure.signal], (either) => chain.reaches(height, either))
  }

  append(block: Block): void {
    try {
      this.#parts.chain.append(block)
    } catch (error) {
      if (hasCode(error, 'INTERNAL', 'DAMAGED'))
        this.#parts.log.error({ err: error }, 'cannot follow the chain')
      throw error
    }
  }

  #beginNext(): void {
    const { chain, tasks } = this.#parts
    const downloads = [...this.#downloads.values()]
    if (downloads.some(({ isSlow }) => !isSlow)) return
    const source = this.#nextSource()
    if (source === undefined) return
    // The newest gives way, so that the others finish even if every peer is slow.
    if (downloads.length >= MAX_DOWNLOADS) return downloads.at(-1)?.scope.close()
    const download = { height: chain.height, isSlow: false, scope: new Scope([tasks.signal]) }
    this.#downloads.set(source, download)
    tasks.spawn('catching up', () => this.#takeTurn(source, download))
  }

  /** Strangers can be many, so members go before them, and whoever was slow lately goes last. */
  #nextSource(): Source | undefined {
    const { committee, height } = this.#parts.chain
    let best: { source: Source; rank: number } | undefined
    for (const [name, source] of this.#sources) {
      if (this.#downloads.has(source)) continue
      const rank = (this.#slowPeers.has(name) ? 2 : 0) + Number(committee.indexOf(source.peer) === undefined)
      if (source.height <= height) this.#sources.delete(name)
      else if (best === undefined || rank < best.rank) best = { source, rank }
    }
    return best?.source
  }

  async #takeTurn(source: Source, download: Download): Promise<void> {
    const name = toHex(source.peer)
    try {
      await this.#download(source.peer, download)
    } catch (error) {
      if (download.scope.signal.aborted) return
      const message = `Cannot catch up from a peer: ${toError(error).message}`
      const isTelling = error instanceof HoldfastError && error.code !== 'ABORTED'
      source.failure.close(isTelling ? error : new HoldfastError('UNAVAILABLE', message, { cause: error }))
      throw error
    } finally {
      download.scope.close()
      this.#downloads.delete(source)
      this.#sources.delete(name)
      if (!source.failure.signal.aborted) this.#sources.set(name, source)
      this.#beginNext()
    }
  }

  async #download(peer: Uint8Array, download: Download): Promise<void> {
    const { chain } = this.#parts
    const { height, scope } = download
    const { signal } = scope
    const fetch = this.#fetchFor(download)
    if (height === 0) await this.#checkpoints.load(peer, fetch, signal)
    if (chain.height > height) return
    const { items } = await fetch(peer, getBlocks, { from: height + 1 }, { patienceMs: PATIENCE_MS, signal })
    items.forEach((bytes, at) => {
      if (height + at >= chain.height) this.append(decode(Block, bytes, 'block'))
    })
    await chain.flush()
    if (chain.height === height) await this.#checkpoints.load(peer, fetch, signal)
    ensure(chain.height > height, 'UNAVAILABLE', `A peer does not have block ${height + 1}`)
  }

  #fetchFor(download: Download): Fetch {
    const { network, chain } = this.#parts
    const { line } = network
    return async (peer, method, request, { patienceMs, signal }) => {
      const giveWay = (): void => {
        download.isSlow = true
        this.#slowPeers.set(toHex(peer), true)
        if (chain.height > download.height) download.scope.close()
        this.#beginNext()
      }
      const lateAt = performance.now() + LATE.ms + LATE.roundTrips * line.delayMs
      const stopWatching = whenSlow(line, peer)(patienceMs, giveWay)
      // A line that other work keeps full would otherwise hide a trickle for good.
      const stopWaiting = line.after(patienceMs + (2 * method.maxResponseBytes) / SLOWEST_RATE, giveWay)
      try {
        return await network.call(peer, method, request, { signal })
      } finally {
        download.isSlow = false
        if (performance.now() > lateAt) this.#slowPeers.set(toHex(peer), true)
        stopWatching()
        stopWaiting()
      }
    }
  }
}
