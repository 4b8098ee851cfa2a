import { equalBytes, toHex } from '../../base/bytes.ts'
import { hasCode } from '../../base/errors.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { fieldsOf, isDeletion } from '../stamps.ts'
import { read } from './read.ts'
import type { Servers } from './round.ts'
import { type Sighting, type Subject, survey } from './survey.ts'
import { type Pen, rewrite } from './write.ts'

export interface Transfer {
  subject: Subject
  /** The old generation, asked as a reader asks. */
  open: Servers
  /** The old generation, asked with the mover's pass, so that every answer comes from a sealed server. */
  sealed: Servers
  target: Servers
  pen: Pen
}

const COPIED_AT_ONCE = 6

/**
 * Fills a new generation. Most is copied while the old one still serves, which keeps the pause short
 * and lets a move that cannot succeed fail before it seals anything.
 */
export async function transfer({ subject, open, sealed, target, pen }: Transfer): Promise<void> {
  const copied = new Map<string, Uint8Array>()
  const copy = async (source: Servers, { register, label, settled }: Sighting): Promise<void> => {
    const earlier = copied.get(toHex(register))
    const isNeeded = (stamp: Uint8Array): boolean =>
      earlier === undefined ? !isForgettable(stamp, pen.move) : !equalBytes(stamp, earlier)
    if (settled !== undefined && !isNeeded(settled)) return
    const found = await read(source, register)
    if (found === undefined || !isNeeded(found.stamp)) return
    await rewrite(target, pen, { register, label, value: found.value }, found.stamp)
    copied.set(toHex(register), Uint8Array.from(found.stamp))
  }

  // Another mover may have sealed it, even meanwhile. The copies under way must still end before the second pass,
  // which would otherwise store the same stamp again with another proof.
  let isSealed = false
  const noteSeal = (error: unknown): Sighting[] => {
    if (!hasCode(error, 'WRONG_EPOCH')) throw error
    isSealed = true
    return []
  }
  await forEachAhead(await survey(open, subject).catch(noteSeal), COPIED_AT_ONCE, async (sighting) => {
    if (!isSealed) await copy(open, sighting).catch(noteSeal)
  })
  await forEachAhead(await survey(sealed, subject), COPIED_AT_ONCE, (sighting) => copy(sealed, sighting))
}

/** A deletion is carried through one move, for as long as a write that it replaced can be resumed. */
function isForgettable(stamp: Uint8Array, move: number): boolean {
  return isDeletion(stamp) && fieldsOf(stamp).move < move - 1
}
