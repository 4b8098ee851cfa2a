import { ensure } from '../../base/errors.ts'
import { atMost, sleep } from '../../base/signals.ts'
import type { FinalBlock } from '../chain/blocks.ts'
import { watch, WATCH_MS } from '../protocol.ts'
import type { LogSource } from '../source.ts'

const PAUSE_MS = 250

/** Some blocks from `height` on. It waits for them through outages and changes of committee. */
export async function awaitBlocks(
  source: LogSource,
  height: number,
  signal: AbortSignal,
): Promise<FinalBlock[]> {
  const { network, ledger } = source.context
  for (;;) {
    const place = source.place(height)
    let blocks: FinalBlock[] = []
    let fetching = Promise.resolve()
    await atMost(WATCH_MS, signal, async (watching) => {
      const learnFrom = async (peer: Uint8Array): Promise<void> => {
        const { value } = await network.call(peer, watch, place, { signal: watching })
        ensure(value >= height, 'NOT_FOUND', 'The member has no such block yet')
        // One download at a time, since all the members learn of a block together.
        fetching = fetching.then(async () => {
          if (blocks.length === 0 && !watching.aborted)
            blocks = await source.blocksFrom(height, [peer], signal)
        })
        await fetching
        ensure(blocks.length > 0, 'NOT_FOUND', 'The member cannot show the block')
      }
      await Promise.race([
        ledger.updates.until(() => source.record.epoch !== place.epoch, watching),
        Promise.any(source.committee.members.map(({ key }) => learnFrom(key))).catch(async () => {
          await sleep(PAUSE_MS, watching)
          await ledger.refresh(watching)
        }),
      ])
    })
    // Only the watch has a time limit; a download that it began may be long.
    await fetching
    if (blocks.length > 0) return blocks
  }
}
