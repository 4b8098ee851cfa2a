import { equalBytes, NO_BYTES } from '../../base/bytes.ts'
import { RawBytes } from '../../base/codec.ts'
import type { Database } from '../../store/database.ts'
import { pieceIndex } from '../../store/pieces.ts'
import { type FinalBlock, parseOutline, VERSION } from '../chain/blocks.ts'
import { ChainIndex, chainTips, OUTLINES_SHELF, termIdsAfter } from './chain-index.ts'
import { numberKey } from './keys.ts'
import { votingRecords } from './seat.ts'
import { PIECES_PREFIX } from './shelving.ts'

/** After the index has lost writes: works out each log's indexes again, from the outlines that still form a chain. */
export async function reindexLogs(database: Database): Promise<void> {
  const logs = new Set<string>()
  for await (const key of database.shelf(OUTLINES_SHELF, RawBytes).keys()) logs.add(firstPart(key))
  for await (const key of pieceIndex(database).keys({ prefix: PIECES_PREFIX }))
    logs.add(firstPart(key.slice(PIECES_PREFIX.length)))
  // An old record would pass for the latest. With none, a seat finds out what it must sit out.
  await votingRecords(database).clear()
  await chainTips(database).clear()
  for (const key of logs) await reindexLog(database, key)
}

async function reindexLog(database: Database, key: string): Promise<void> {
  const index = new ChainIndex(database, key)
  await index.clearDerived()
  await chainTips(database).put(key, { version: VERSION, height: 0, epoch: 0, termIds: [] })
  let [tip, termIds]: [FinalBlock | undefined, Uint8Array[]] = [undefined, []]
  for (;;) {
    const outline = index.outlines.get(numberKey((tip?.header.height ?? 0) + 1))
    const block: FinalBlock | undefined = outline && parseOutline(outline)
    if (block === undefined || !equalBytes(block.header.previous, tip?.id ?? NO_BYTES)) return
    termIds = termIdsAfter(termIds, block)
    await index.save(block, termIds)
    tip = block
  }
}

function firstPart(key: string): string {
  return key.slice(0, key.indexOf('/'))
}
