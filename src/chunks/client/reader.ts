import { asPlainBytes, distinctKeys, equalBytes, toHex } from '../../base/bytes.ts'
import { ensure, present } from '../../base/errors.ts'
import { shuffled } from '../../base/lists.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { Experience, Gatherer } from '../../net/hedging.ts'
import type { Neighbourhood } from '../borders.ts'
import { chunkIdOf, positionKeyOf } from '../chunk.ts'
import { readChunks } from '../protocol.ts'
import type { ClientParts } from './parts.ts'

const MIN_PATIENCE_MS = 300
const NEIGHBOURHOODS_AT_ONCE = 16
const MAX_FORMER_HOLDERS = 64

interface Wanted {
  id: Uint8Array
  key: string
}

/** Reads chunks from one neighbour, and from another on a lie, a gap or a delay. */
export class ChunkReader {
  readonly #parts: ClientParts
  readonly #experience: Experience

  constructor(parts: ClientParts) {
    this.#parts = parts
    this.#experience = new Experience(MIN_PATIENCE_MS, parts.network.reputation)
  }

  /** Up to a batch of chunks, each checked against its id. */
  async fetch(ids: readonly Uint8Array[], signal: AbortSignal): Promise<Uint8Array[]> {
    const found = new Map<string, Uint8Array>()
    const wanted = distinctKeys(ids).map((id) => ({ id, key: positionKeyOf(id) }))
    await forEachAhead(
      this.#parts.atlas.current.group(wanted),
      NEIGHBOURHOODS_AT_ONCE,
      ([neighbourhood, own], inner) => this.#fetchFrom(neighbourhood, own, found, inner),
      signal,
    )
    return ids.map((id) => present(found.get(toHex(id))))
  }

  async #fetchFrom(
    neighbourhood: Neighbourhood,
    wanted: Wanted[],
    found: Map<string, Uint8Array>,
    signal: AbortSignal,
  ): Promise<void> {
    const { network } = this.#parts
    const since = performance.now()
    const missing = new Map(wanted.map(({ id }) => [toHex(id), id]))
    const answered = new Set<string>()
    const ask = async ({ peer }: { peer: Uint8Array }): Promise<void> => {
      const asked = new Set(missing.keys())
      const { all } = await network.call(peer, readChunks, { all: [...missing.values()] }, { signal, since })
      answered.add(toHex(peer))
      for (const data of all) {
        const name = toHex(chunkIdOf(data))
        if (!asked.has(name)) this.#experience.noteFalse(peer)
        else if (missing.delete(name)) found.set(name, asPlainBytes(data))
      }
      ensure(missing.size === 0, 'NOT_FOUND', 'The peer lacks some chunks')
    }
    for await (const peers of this.#holders(neighbourhood, wanted, signal)) {
      const sources = distinctKeys(peers).flatMap((peer) => (answered.has(toHex(peer)) ? [] : { peer }))
      const gatherer = new Gatherer({
        sources,
        ask,
        experience: this.#experience,
        line: network.line,
        signal,
      })
      if (await gatherer.until(() => Math.min(1, missing.size))) return
    }
    ensure(
      missing.size === 0,
      'UNAVAILABLE',
      `Cannot get ${missing.size} of the file's chunks: ${answered.size} peers answered, and none gave a true copy; try again later`,
    )
  }

  /** Who should have the chunks and who had them before; and, if that fails, whoever is near them now. */
  async *#holders(
    neighbourhood: Neighbourhood,
    wanted: Wanted[],
    signal: AbortSignal,
  ): AsyncGenerator<Uint8Array[]> {
    const { atlas, ledger, lookups, network } = this.#parts
    const { members, siblings } = neighbourhood
    const self = members.filter((member) => equalBytes(member, network.self))
    const former = atlas.previous.group(wanted).flatMap(([{ members: theirs }]) => theirs)
    yield [
      ...self,
      ...shuffled(members),
      ...shuffled(distinctKeys([...former, ...siblings])).slice(0, MAX_FORMER_HOLDERS),
    ]
    const borders = atlas.current
    await ledger.refresh(signal)
    if (atlas.current !== borders)
      yield atlas.current.group(wanted).flatMap(([{ members: theirs }]) => theirs)
    yield await lookups.find(neighbourhood, present(wanted[0]).id, signal)
  }
}
