// A file's leases are listed in pages, and each call takes one page, so that its work is bounded. The
// last page changes the file's own record, so that a series of calls that was cut short can be made again.
import { concat, equalBytes, toHex, utf8 } from '../../base/bytes.ts'
import { required } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { type ChunkFile, type Lease, PageStep, PublishPage } from '../../generated/chunks-state.ts'
import type { CallContext, CallType } from '../../ledger/module.ts'
import { chargeStorage, ensureEndEpoch } from '../../ledger/rules/payments.ts'
import { leaseUntil } from './leasing.ts'
import { fileKey, files, leaseIdOf, leases, ownedFile, pageKey, pages, saveFile } from './records.ts'

export const LEASES_PER_PAGE = 256
const MAX_FILES_PER_LEASE = 64
const MAX_ATTRIBUTE_BYTES = 1024

function ownLease({ state, sender }: CallContext, id: Uint8Array): Lease {
  const lease = leases.live(state, toHex(id))
  ensure(lease !== undefined, 'EXPIRED', "A lease of the file's chunks has ended; store the file again")
  ensure(equalBytes(leaseIdOf(sender, lease), id), 'UNAUTHORIZED', "The lease is another peer's")
  return lease
}

function checkRecord(file: string, { name, contentType, size }: ChunkFile): void {
  ensure(/^[\w-]{44,64}$/.test(file), 'INVALID_ID', 'That is no file id')
  ensure(Number.isSafeInteger(size), 'INVALID_INPUT', 'The size is out of range')
  ensure(
    Math.max(utf8(name).length, utf8(contentType).length) <= MAX_ATTRIBUTE_BYTES,
    'TOO_LARGE',
    `A name or a content type has at most ${MAX_ATTRIBUTE_BYTES} bytes`,
  )
}

/** Notes that a file uses these leases, so that deleting another file that shares one leaves it in place. */
export const publishPage: CallType<PublishPage> = {
  name: 'chunks.publish/1',
  payload: PublishPage,
  apply({ file, page, leases: leaseIds, record }, context) {
    const { state, sender } = context
    const published = required(record, "file's record")
    checkRecord(file, published)
    ensureEndEpoch(state, published.endEpoch)
    ensure(leaseIds.length > 0 && page < published.pages, 'INVALID_INPUT', 'The page is empty or surplus')
    ensure(new Set(leaseIds.map(toHex)).size === leaseIds.length, 'INVALID_INPUT', 'The page repeats a lease')
    const earlier = files.live(state, fileKey(sender, file)) ?? published
    const endEpoch = Math.max(published.endEpoch, earlier.endEpoch)
    const listed = pages.live(state, pageKey(sender, file, page))
    // A lease pays for the first page that names it. Any other pays the least price for its place on the ledger.
    const isSame = listed !== undefined && equalBytes(concat(listed.leases), concat(leaseIds))
    const charged = isSame ? listed.charged : leaseIds.every((id) => ownLease(context, id).hasPage)
    if (charged) chargeStorage(context, 1, isSame ? listed.endEpoch : 0, endEpoch)
    for (const id of leaseIds) {
      const lease = { ...ownLease(context, id), hasPage: true }
      const users = [...new Set([...lease.files, file])]
      leaseUntil(
        context,
        users.length > MAX_FILES_PER_LEASE ? { ...lease, pinned: true } : { ...lease, files: users },
        endEpoch,
      )
    }
    pages.set(state, pageKey(sender, file, page), { endEpoch, leases: leaseIds, charged })
    if (page < published.pages - 1) return
    const name = published.name || earlier.name
    const contentType = published.contentType || earlier.contentType
    saveFile(state, sender, file, { ...published, endEpoch, name, contentType })
  },
}

export const extendPage: CallType<PageStep> = {
  name: 'chunks.extend/1',
  payload: PageStep,
  apply({ file, page, endEpoch }, context) {
    const { state, sender } = context
    const owned = ownedFile(state, sender, file)
    const listed = pages.live(state, pageKey(sender, file, page))
    ensureEndEpoch(state, endEpoch)
    ensure(listed !== undefined, 'NOT_FOUND', `Part of ${file} has been deleted; store it again`)
    if (listed.charged) chargeStorage(context, 1, listed.endEpoch, endEpoch)
    for (const id of listed.leases) leaseUntil(context, ownLease(context, id), endEpoch)
    if (endEpoch > listed.endEpoch) pages.set(state, pageKey(sender, file, page), { ...listed, endEpoch })
    if (page === owned.pages - 1 && endEpoch > owned.endEpoch)
      saveFile(state, sender, file, { ...owned, endEpoch })
  },
}

/** Ends the leases that only this file uses. Nothing is refunded. */
export const deletePage: CallType<PageStep> = {
  name: 'chunks.delete/1',
  payload: PageStep,
  apply({ file, page }, { state, sender }) {
    const owned = ownedFile(state, sender, file)
    const key = pageKey(sender, file, page)
    for (const id of pages.get(state, key)?.leases.map(toHex) ?? []) {
      const lease = leases.live(state, id)
      if (lease === undefined) continue
      const others = lease.files.filter((other) => other !== file)
      if (others.length > 0 || lease.pinned) leases.set(state, id, { ...lease, files: others })
      else leases.delete(state, id)
    }
    pages.delete(state, key)
    if (page === owned.pages - 1) saveFile(state, sender, file, undefined)
  },
}
