import { toBase64Url, utf8 } from '../../base/bytes.ts'
import { required } from '../../base/codec.ts'
import { ensure, present } from '../../base/errors.ts'
import { type FileRecord, FileStep, type Holding } from '../../generated/blobs-state.ts'
import type { CallContext, CallType } from '../../ledger/module.ts'
import { chargeStorage, ensureEndEpoch } from '../../ledger/rules/payments.ts'
import type { State } from '../../ledger/state.ts'
import { blobs, certifiedBlob, files, holdings, ownedKey, saveBlob, withEndingMoved } from './records.ts'
import { noteReferences } from './references.ts'
import { holdUntil } from './storing.ts'

export const BLOBS_PER_STEP = 256
const MANIFEST_PREFIX = 'hf1m'
const MAX_FILES_PER_HOLDING = 64
const MAX_ATTRIBUTE_BYTES = 1024

function checkAttributes({ name, contentType }: Pick<FileRecord, 'name' | 'contentType'>): void {
  const short = [name, contentType].every((text) => utf8(text).length <= MAX_ATTRIBUTE_BYTES)
  ensure(short, 'TOO_LARGE', `A name or a content type has at most ${MAX_ATTRIBUTE_BYTES} bytes`)
}

export function ownedFile(state: State, owner: Uint8Array, file: string): FileRecord {
  const record = files.get(state, ownedKey(owner, file))
  ensure(record !== undefined, 'UNAUTHORIZED', `Only a peer that stored ${file} can extend or delete it`)
  ensure(
    files.isLive(state, record),
    'EXPIRED',
    `${file} expired when epoch ${record.endEpoch} began; store it again`,
  )
  return record
}

function ownHolding({ state, sender }: CallContext, id: string): Holding {
  const holding = holdings.live(state, ownedKey(sender, id))
  ensure(
    holding !== undefined,
    'NOT_FOUND',
    `This peer's storage of blob ${id} has ended; store the file again`,
  )
  return holding
}

function rootOf({ blobIds }: FileStep): string {
  return toBase64Url(required(blobIds.at(-1), "file's last blob"))
}

/** A record is named after the file's root and lasts no longer, so whoever adds one has paid for a blob. */
function saveFile(context: CallContext, step: FileStep, record: FileRecord): void {
  const { state, sender } = context
  const { file } = step
  const root = rootOf(step)
  ensure(
    file === root || file === MANIFEST_PREFIX + root,
    'INVALID_ID',
    "The file's id is not that of its last blob",
  )
  ensure(
    record.endEpoch <= ownHolding(context, root).endEpoch,
    'INVALID_INPUT',
    'A file cannot outlast the storage of its root',
  )
  files.set(state, ownedKey(sender, file), record)
  noteReferences(state, sender, file, record)
}

/** Notes that a file uses these blobs, so that deleting another file that shares one leaves it in place. */
export const publishFile: CallType<FileStep> = {
  name: 'blobs.publish/1',
  payload: FileStep,
  apply(step, context) {
    const { file, blobIds, record, last } = step
    const { state, sender } = context
    ensure(/^[\w-]{43,64}$/.test(file), 'INVALID_ID', 'That is no file id')
    const rootBefore = holdings.live(state, ownedKey(sender, rootOf(step)))
    for (const blobId of blobIds) {
      certifiedBlob(state, blobId)
      const id = toBase64Url(blobId)
      const holding = ownHolding(context, id)
      if (holding.files.includes(file)) continue
      if (holding.files.length < MAX_FILES_PER_HOLDING) holding.files.push(file)
      else holding.pinned = true
      holdings.set(state, ownedKey(sender, id), holding)
    }
    if (!last) return
    const published = required(record, "file's record")
    checkAttributes(published)
    ensureEndEpoch(state, published.endEpoch)
    const earlier = files.live(state, ownedKey(sender, file))
    // A blob's price covers one record. Making and deleting more would otherwise fill the state for free.
    const isRootUsed = rootBefore !== undefined && (rootBefore.files.length > 0 || rootBefore.pinned)
    if (earlier === undefined && isRootUsed)
      chargeStorage(context, 1, published.endEpoch - 1, published.endEpoch)
    saveFile(context, step, {
      size: published.size,
      endEpoch: Math.max(published.endEpoch, earlier?.endEpoch ?? 0),
      name: published.name || (earlier?.name ?? ''),
      contentType: published.contentType || (earlier?.contentType ?? ''),
      permanent: published.permanent || earlier?.permanent === true,
      isObject: published.isObject || earlier?.isObject === true,
    })
  },
}

export const extendFile: CallType<FileStep> = {
  name: 'blobs.extend/1',
  payload: FileStep,
  apply(step, context) {
    const { file, blobIds, record, last } = step
    const { state, sender } = context
    const owned = ownedFile(state, sender, file)
    const { endEpoch } = required(record, 'new end')
    ensureEndEpoch(state, endEpoch)
    for (const blobId of blobIds) {
      ownHolding(context, toBase64Url(blobId))
      holdUntil(context, toBase64Url(blobId), certifiedBlob(state, blobId), endEpoch)
    }
    if (last && endEpoch > owned.endEpoch) saveFile(context, step, { ...owned, endEpoch })
  },
}

/** Gives up the sender's holdings that only this file uses. A blob goes with its last holding. Nothing is refunded. */
export const deleteFile: CallType<FileStep> = {
  name: 'blobs.delete/1',
  payload: FileStep,
  apply({ file, blobIds, last }, { state, sender }) {
    const { permanent, endEpoch } = ownedFile(state, sender, file)
    ensure(
      !permanent,
      'UNAUTHORIZED',
      `${file} was stored as permanent, and stays until epoch ${endEpoch} begins`,
    )
    for (const id of blobIds.map(toBase64Url)) {
      const holding = holdings.live(state, ownedKey(sender, id))
      if (!holding?.files.includes(file)) continue
      const others = holding.files.filter((other) => other !== file)
      if (others.length > 0 || holding.pinned) {
        holdings.set(state, ownedKey(sender, id), { ...holding, files: others })
        continue
      }
      const blob = withEndingMoved(state, present(blobs.get(state, id)), holding.endEpoch, 0)
      holdings.delete(state, ownedKey(sender, id))
      saveBlob(state, id, blob.endings.length > 0 ? blob : undefined)
    }
    if (last) files.delete(state, ownedKey(sender, file))
  },
}
