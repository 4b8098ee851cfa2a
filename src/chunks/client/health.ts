import { fromHex, hasBit, NO_BYTES, toHex } from '../../base/bytes.ts'
import { forEachAhead, inBatches } from '../../base/pipeline.ts'
import { type Health, healthOfPart, weakerOf } from '../../ledger/health.ts'
import type { Neighbourhood } from '../borders.ts'
import { positionKeyOf } from '../chunk.ts'
import { BATCH, listHeld } from '../protocol.ts'
import { rollCall } from '../roll-call.ts'
import type { ClientParts } from './parts.ts'

const NEIGHBOURHOODS_AT_ONCE = 8

/** Asks the holders now which chunks they have, and keeps the counts of the weakest. It takes their word. */
export class Survey {
  /** Set once a chunk has been added. */
  weakest: Health | undefined
  readonly #parts: ClientParts
  readonly #unanswering = new Set<string>()

  constructor(parts: ClientParts) {
    this.#parts = parts
  }

  async add(ids: readonly Uint8Array[], signal: AbortSignal): Promise<void> {
    const groups = this.#parts.atlas.current.group(ids.map((id) => ({ key: positionKeyOf(id) })))
    const survey = async (
      [neighbourhood, own]: (typeof groups)[number],
      inner: AbortSignal,
    ): Promise<void> => {
      for await (const batch of inBatches(own, BATCH))
        await this.#ask(
          neighbourhood,
          batch.map(({ key }) => fromHex(key)),
          inner,
        )
    }
    await forEachAhead(groups, NEIGHBOURHOODS_AT_ONCE, survey, signal)
  }

  async #ask({ members }: Neighbourhood, keys: Uint8Array[], signal: AbortSignal): Promise<void> {
    const { network, ledger } = this.#parts
    const inquiry = { height: ledger.height, keys, nonce: NO_BYTES }
    const asked = members.filter((member) => !this.#unanswering.has(toHex(member)))
    const { answers } = await rollCall(
      asked,
      (peer, inner) => network.call(peer, listHeld, inquiry, { signal: inner }),
      signal,
    )
    for (const peer of asked) if (!answers.has(peer)) this.#unanswering.add(toHex(peer))

    const counts = { wanted: Math.max(1, members.length), needed: 1 }
    const claims = members.map((peer) => ({ name: toHex(peer), bitmap: answers.get(peer)?.bitmap }))
    for (const at of keys.keys()) {
      const those = (holds: boolean): string[] =>
        claims.filter(({ bitmap }) => hasBit(bitmap, at) === holds).map(({ name }) => name)
      this.weakest = weakerOf(this.weakest, healthOfPart(those(true), counts, those(false)))
    }
  }
}
