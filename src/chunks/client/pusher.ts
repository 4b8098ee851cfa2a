import { fromHex, hasBit, NO_BYTES, toHex } from '../../base/bytes.ts'
import { ensure, hasCode, HoldfastError, present } from '../../base/errors.ts'
import { sum } from '../../base/lists.ts'
import { forEachAhead, inBatches } from '../../base/pipeline.ts'
import { retrying } from '../../base/retry.ts'
import { Scope } from '../../base/signals.ts'
import { LAST_REFUSALS_MS, Poll } from '../../consensus/poll.ts'
import { Stragglers } from '../../net/stragglers.ts'
import { majorityOf, type Neighbourhood } from '../borders.ts'
import type { Pair } from '../chunk.ts'
import { BATCH, listHeld, pushChunks } from '../protocol.ts'
import type { ClientParts } from './parts.ts'

const NEIGHBOURHOODS_AT_ONCE = 8
const TRIES = 3
const TRIES_WHEN_BUSY = 8

/** Sends stamped chunks to their neighbourhoods, for a writer or an upload relay. */
export class ChunkPusher {
  readonly #parts: ClientParts
  readonly #stragglers: Stragglers

  constructor(parts: ClientParts) {
    this.#parts = parts
    this.#stragglers = new Stragglers(parts.network.line)
  }

  /**
   * Resolves to the peers that took their chunks, once those are a majority of each neighbourhood. If the
   * chunks `mayBeHeld`, each peer is first asked which it lacks.
   */
  push(pairs: readonly Pair[], mayBeHeld: boolean, signal: AbortSignal): Promise<Uint8Array[]> {
    const { ledger, atlas } = this.#parts
    return retrying(['WRONG_EPOCH'], TRIES, signal, async () => {
      const borders = atlas.current
      const holders: Uint8Array[] = []
      const push = async (
        [neighbourhood, own]: [Neighbourhood, Pair[]],
        inner: AbortSignal,
      ): Promise<number> => holders.push(...(await this.#pushTo(neighbourhood, own, mayBeHeld, inner)))
      try {
        await forEachAhead(borders.group(pairs), NEIGHBOURHOODS_AT_ONCE, push, signal)
        return holders
      } catch (error) {
        mayBeHeld = true
        await ledger.refresh(signal)
        ensure(atlas.current === borders, 'WRONG_EPOCH', 'The neighbourhoods keep changing; try again')
        throw error
      }
    })
  }

  /** The registry's addresses usually do. When too few answer there, the DHT may know newer ones. */
  async #pushTo(
    neighbourhood: Neighbourhood,
    pairs: Pair[],
    mayBeHeld: boolean,
    signal: AbortSignal,
  ): Promise<Uint8Array[]> {
    const { lookups, network } = this.#parts
    const { members } = neighbourhood
    try {
      return await this.#pushToMajority(members, pairs, mayBeHeld, signal)
    } catch (error) {
      if (!hasCode(error, 'UNAVAILABLE')) throw error
      const connected = new Set(network.neighbours().map(toHex))
      const absent = new Set(members.map(toHex).filter((name) => !connected.has(name)))
      const found = await lookups.find(neighbourhood, present(pairs[0]).id, signal)
      if (!found.some((peer) => absent.has(toHex(peer)))) throw error
      return await this.#pushToMajority(members, pairs, true, signal)
    }
  }

  async #pushToMajority(
    members: Uint8Array[],
    pairs: Pair[],
    mayBeHeld: boolean,
    signal: AbortSignal,
  ): Promise<Uint8Array[]> {
    // The uploads may outlive this call, so they do not end with the caller's signal.
    const sending = new Scope([this.#parts.tasks.signal])
    const uploads = new Poll(members, (member) => this.#send(member, pairs, mayBeHeld, sending.signal))
    void uploads.ended.then(() => sending.close())
    try {
      if (!(await uploads.reaches(majorityOf(members.length), signal))) {
        await uploads.linger(LAST_REFUSALS_MS, signal)
        throw explain(uploads.answers.size, members.length, [...uploads.failures.values()])
      }
    } catch (error) {
      sending.close()
      throw error
    }
    this.#stragglers.adopt(sending, sum(pairs.map(({ chunk }) => chunk.data.length)))
    return [...uploads.answers.keys()]
  }

  async #send(member: Uint8Array, pairs: Pair[], mayBeHeld: boolean, signal: AbortSignal): Promise<void> {
    const { network, ledger } = this.#parts
    const { height } = ledger
    const send = async (batch: Pair[]): Promise<void> => {
      const inquiry = (): Promise<{ bitmap: Uint8Array }> =>
        network.call(
          member,
          listHeld,
          { height, keys: batch.map(({ key }) => fromHex(key)), nonce: NO_BYTES },
          { signal },
        )
      const held = mayBeHeld ? await inquiry() : undefined
      const chunks = batch.filter((_, at) => !hasBit(held?.bitmap, at)).map(({ chunk }) => chunk)
      if (chunks.length === 0) return
      const { bitmap, full } = await network.call(member, pushChunks, { height, chunks }, { signal })
      const tookAll = chunks.every((_, at) => hasBit(bitmap, at))
      ensure(tookAll, full ? 'NO_SPACE' : 'UNAVAILABLE', 'A peer did not take every chunk')
    }
    await forEachAhead(inBatches(pairs, BATCH), 2, (batch) =>
      retrying(['BUSY'], TRIES_WHEN_BUSY, signal, () => send(batch)),
    )
  }
}

function explain(stored: number, members: number, failures: Error[]): HoldfastError {
  const needed = majorityOf(members)
  const counts = `${stored} of a neighbourhood's ${members} peers took its chunks, and ${needed} are needed`
  return stored + failures.filter((error) => hasCode(error, 'NO_SPACE')).length >= needed
    ? new HoldfastError(
        'NO_SPACE',
        `Storage peers are full: only ${counts}; delete something or add capacity`,
      )
    : new HoldfastError('UNAVAILABLE', `Only ${counts}; try again later`, {
        cause: new AggregateError(failures),
      })
}
