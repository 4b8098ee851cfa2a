import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { equalBytes } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { Verifier } from '../crypto/signatures.ts'
import { Chain } from '../ledger/chain/chain.ts'
import { Rulebook } from '../ledger/chain/rulebook.ts'
import { abandonRecovery, beginRecovery } from '../ledger/recovery.ts'
import { isLedgerIntact, restoreLedger } from '../ledger/restoring.ts'
import { accountOf } from '../ledger/rules/accounts.ts'
import { decodeGenesis, networkIdOf } from '../ledger/rules/genesis.ts'
import { whileLocked, writeMarker } from '../store/folder.ts'
import { ensureKnownFormat, FORMAT, INDEX, MARKER, PIECES, readFormat } from '../store/format.ts'
import { checkPieces, type PieceCounts, reindexPieces } from '../store/reindex.ts'
import { IndexRepair } from '../store/repair.ts'
import { correctIdentity, IDENTITY, recordedKey } from './identity.ts'
import { readRecord, RECORD } from './record.ts'
import { LEDGER_MODULES, repairServices } from './services/all.ts'
import { readSettings, saveSettings } from './settings.ts'

export interface RepairReport {
  /** The damage, in words. */
  found: string[]
  /** What was done about it, and what is left to do. */
  done: string[]
  pieces: PieceCounts
  /** The ledger's highest block now. */
  height: number
}

export interface RepairOptions {
  /** Goes on with the blocks that are left, if no other peer has the rest. */
  acceptLoss?: boolean
  signal?: AbortSignal
}

const LOST_WITH_WRITES =
  "Small pieces, buckets' write tokens and files' earlier names lie in the index, so some may be gone. " +
  'Only other peers can give pieces back; `holdfast status ID` shows whether a file must be put again'

type Notes = Pick<RepairReport, 'found' | 'done'>

/** Mends the folder of a peer that is stopped. It keeps whatever can be checked, and deletes no piece. */
export async function repairFolder(dir: string, options: RepairOptions = {}): Promise<RepairReport> {
  const isOurs = [MARKER, RECORD, IDENTITY].some((name) => existsSync(join(dir, name)))
  const hasData = [INDEX, PIECES].some((name) => existsSync(join(dir, name)))
  ensure(
    isOurs && hasData,
    'INVALID_DIR',
    `${dir} holds no peer's data; mount its disk, or give another --dir`,
  )
  return whileLocked(dir, async (path) => {
    const notes: Notes = { found: [], done: [] }
    const format = await readFormat(path)
    // A later release changes both files, and rot only one.
    if (format !== undefined && (await readRecord(path))?.format !== FORMAT) ensureKnownFormat(path, format)
    const recorded = await recordedKey(path)
    if (recorded !== undefined) await mendIdentity(path, notes, (key) => equalBytes(key, recorded))

    const repair = await IndexRepair.begin(path)
    const mended = await mendIndex(path, repair, notes, options).catch(async (error: unknown) => {
      await repair.database.close()
      throw error
    })
    const old = await repair.finish()
    if (old !== undefined)
      notes.done.push(`Rebuilt the index; the damaged one is ${old}, which you may delete`)
    if (format !== FORMAT) {
      await writeMarker(path)
      note(notes, `${join(path, MARKER)} is missing or damaged`, `Wrote ${MARKER} anew`)
    }
    return { ...notes, ...mended }
  })
}

async function mendIndex(
  dir: string,
  repair: IndexRepair,
  notes: Notes,
  { acceptLoss, signal }: RepairOptions,
): Promise<Pick<RepairReport, 'pieces' | 'height'>> {
  const { database, faults, count } = repair
  const folder = { path: dir, database }
  const root = join(dir, PIECES)
  const noteLoss = (what: string): unknown =>
    faults.push({ text: `${join(dir, INDEX)} ${what}`, isLoss: true })

  const copy = (await readRecord(dir))?.settings
  if (copy !== undefined && readSettings(folder).genesis.length === 0) noteLoss('has lost the settings')
  const settings = (repair.isLossy ? copy : undefined) ?? readSettings(folder)
  const rulebook = settings.genesis.length === 0 ? undefined : rulebookOf(settings.genesis)
  const isLedgerLost = rulebook !== undefined && !(await isLedgerIntact(database, rulebook))
  if (isLedgerLost) noteLoss("holds a ledger that does not match its last block's hash")
  const checked = await checkPieces(database, root, signal)
  if (!checked.listsAll) noteLoss('has lost entries of pieces')
  notes.found.push(...faults.map(({ text }) => text))
  // Release 0.1.0 kept no record of the key, but the ledger knows every peer that has written or holds data.
  if (rulebook !== undefined && !isLedgerLost && (await recordedKey(dir)) === undefined) {
    const { state } = new Chain(database, rulebook)
    await mendIdentity(
      dir,
      notes,
      (key) => accountOf(state, key).opened,
      repair.isLossy || checked.intact === 0,
    )
  }

  await repair.noteProgress()
  if (rulebook === undefined)
    notes.done.push('The folder names no network; start the peer with --join INVITE')
  else await saveSettings(folder, settings)
  if (isLedgerLost) await restoreLedger(database, rulebook)
  const pieces = await reindexPieces(database, root, checked)
  const height = rulebook === undefined ? 0 : new Chain(database, rulebook).height
  if (repair.isLossy) {
    await repairServices(database)
    await beginRecovery(database, count.found?.height)
  }
  if (acceptLoss && (await abandonRecovery(database, height)))
    notes.done.push(`The peer will go on from block ${height}; what was written after it is given up`)
  else if (repair.isLossy)
    notes.done.push('Once started, the peer fetches what is lost; until then it neither votes nor deletes')
  if (repair.isLossy) notes.done.push(LOST_WITH_WRITES)
  return { pieces, height }
}

async function mendIdentity(
  dir: string,
  notes: Notes,
  isKnown: (key: Uint8Array) => boolean,
  mayBeUnknown?: boolean,
): Promise<void> {
  if (await correctIdentity(dir, isKnown, mayBeUnknown))
    note(notes, `${join(dir, IDENTITY)} has a wrong bit`, 'Corrected the identity')
}

function rulebookOf(genesis: Uint8Array): Rulebook {
  return new Rulebook(decodeGenesis(genesis), new Verifier(networkIdOf(genesis)), LEDGER_MODULES)
}

function note({ found, done }: Notes, damage: string, remedy: string): void {
  found.push(damage)
  done.push(remedy)
}
