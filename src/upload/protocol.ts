import { KiB, MiB } from '../base/bytes.ts'
import { Nothing, RawBytes } from '../base/codec.ts'
import { Room } from '../generated/room.ts'
import { ForwardStatus, Offer, OpenedUpload, OpenUpload, UploadPart } from '../generated/upload-relay.ts'
import { defineMethod } from '../net/method.ts'

export const PART_BYTES = 256 * KiB
/** The largest blob. */
export const MAX_UPLOAD_BYTES = 16 * MiB
/** What a relay holds for one account at once. A writer keeps within it. */
export const ACCOUNT_BYTES = 2 * MAX_UPLOAD_BYTES
/** A relay answers `forward` after so long even if it is still at work, so that it is never silent. */
export const FORWARD_POLL_MS = 3000
const MAX_TERMS_BYTES = 32 * KiB
const MAX_REPORT_BYTES = 144 * KiB

export function partCountOf(size: number): number {
  return Math.ceil(size / PART_BYTES)
}

/** What an upload counts for in quotas. The floor covers its terms, and bounds the number of uploads. */
export function chargeOf(size: number): number {
  return Math.max(size, 2 * MAX_TERMS_BYTES)
}

const PROTOCOL = 'upload-relay'

export const askOffer = defineMethod(PROTOCOL, 'offer', Nothing, Offer)
export const openUpload = defineMethod(PROTOCOL, 'open', OpenUpload, OpenedUpload, {
  maxRequestBytes: MAX_TERMS_BYTES,
})
export const sendPart = defineMethod(PROTOCOL, 'part', UploadPart, Nothing, {
  maxRequestBytes: PART_BYTES + KiB,
  priority: 'bulk',
})
export const forwardUpload = defineMethod(PROTOCOL, 'forward', RawBytes, ForwardStatus, {
  maxResponseBytes: MAX_REPORT_BYTES,
})
export const cancelUpload = defineMethod(PROTOCOL, 'cancel', RawBytes, Nothing)

export const askRoom = defineMethod('room', 'ask', Nothing, Room)
