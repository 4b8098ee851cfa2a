import { readFile, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { z } from 'zod'
import { asBuffer, compareBytes, utf8 } from '../base/bytes.ts'
import { hashFor } from '../crypto/hash.ts'
import { VOTES_SHELF } from '../ledger/voter.ts'
import { SETTINGS_SHELF } from '../peer/settings.ts'
import { makeFolder } from '../store/disk.ts'
import type { DataFolder } from '../store/folder.ts'
import { PIECES } from '../store/format.ts'
import type { Pieces } from '../store/pieces.ts'
import { flipped } from './faults/fault.ts'

export interface Damage {
  /** Of its pieces, rounded up. 0.1 by default. */
  fraction?: number
  /** `flip` by default. */
  how?: 'flip' | 'delete'
}

export const Damage = z.strictObject({
  fraction: z.number().min(0).max(1).default(0.1),
  how: z.enum(['flip', 'delete']).default('flip'),
})

/** Harms pieces behind the peer's back, as a failing disk would. Returns how many. */
export async function damagePieces(
  pieces: Pieces,
  { fraction, how }: Required<Damage>,
  seed: string,
): Promise<number> {
  const drawn = []
  for await (const key of pieces.keys({}))
    drawn.push({ key, lot: hashFor('devnet-damage', utf8(`${seed}/${key}`)) })
  const victims = drawn
    .sort((a, b) => compareBytes(a.lot, b.lot))
    .slice(0, Math.ceil(fraction * drawn.length))
  for (const { key, lot } of victims) {
    const entry = pieces.index.get(key)
    if (entry === undefined) continue
    const flip = (bytes: Uint8Array): Uint8Array =>
      flipped(bytes, asBuffer(lot).readUInt32BE(28) % (bytes.length - entry.labelBytes))
    const path = pieces.files.pathOf(entry.file)
    if (entry.file === '')
      await pieces.index.put(key, {
        ...entry,
        inline: how === 'flip' ? flip(entry.inline) : new Uint8Array(0),
      })
    else if (how === 'delete') await rm(path, { force: true })
    else
      await readFile(path).then(
        (bytes) => writeFile(path, flip(bytes)),
        () => undefined,
      )
  }
  return victims.length
}

/** Leaves the identity, the settings and the voting record. */
export async function wipe(folder: DataFolder): Promise<void> {
  await folder.database.clearExcept([SETTINGS_SHELF, VOTES_SHELF])
  await rm(join(folder.path, PIECES), { recursive: true, force: true })
  await makeFolder(join(folder.path, PIECES))
}
