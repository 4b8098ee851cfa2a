import type { Health } from '../ledger/health.ts'
import type { Uploader } from '../upload/client/uploader.ts'
import type { OwnParts, ProvisionalLease } from '../upload/parts.ts'
import type { Holders } from '../upload/room.ts'
import type { FileId } from './ids.ts'

export const CLASS_NAMES = ['blob', 'chunks', 'archive'] as const
export type ClassName = (typeof CLASS_NAMES)[number]

/** From `start` up to, and not including, `end`. */
export interface ByteRange {
  start: number
  end: number
}

export interface Attributes {
  /** Empty if there is none. */
  name: string
  contentType: string
}

export interface StoredFile {
  id: string
  size: number
  /** The file expires when this epoch begins. */
  endEpoch: number
}

export interface PutResult extends StoredFile {
  /** If the loss of one peer could make the file unreadable. */
  warning?: string
}

export interface FileStatus {
  class: ClassName
  size: number
  /** That of this peer's own storage, if it has any. Otherwise it is another's, who may end it sooner. */
  endEpoch: number
  /** Of the file's weakest part: how many pieces its holders have now, should have, and must have for a read. */
  pieces: { held: number; wanted: number; needed: number }
  /** How many peers hold that part, and how many of them may go, whichever they are. */
  peers: { holding: number; canLose: number }
  /** The ids of the peers that should hold a piece and showed none, if there are any. */
  missing?: string[]
}

export interface ClassStatus {
  size: number
  endEpoch: number
  health: Health
}

export interface OpenFile {
  size: number
  /** What its writer called it, if a reader can learn that. */
  attributes?: Attributes
  /** The range lies within the file. Only checked bytes are yielded. */
  read(range: ByteRange, signal: AbortSignal): AsyncIterable<Uint8Array>
}

export interface Putting extends Attributes {
  /** Of the whole stream, if that is known before it is read. */
  size?: number
  endEpoch: number
  lease: ProvisionalLease
  /** Only the blob class is asked for this. */
  permanent?: boolean
  signal: AbortSignal
  uploader: Uploader
  /** To be called with each further stretch of the input that has been sent. They add up to all of it only once it is safe. */
  onStored(bytes: number): void
  /** For a class whose ids ignore the name. It runs `publish`, which replaces the name in an earlier record. */
  naming?<T>(id: FileId, publish: () => Promise<T>): Promise<T>
}

/** One way to keep a stream of bytes under an id. */
export interface StorageClass {
  readonly name: ClassName
  /** The kinds of id that it makes. */
  readonly kinds: readonly string[]
  /** Whether the network is so small or so uneven that a write can succeed, and then be lost with one peer. */
  readonly mayRestOnOnePeer: boolean
  /** The credits that one epoch costs for so many bytes. */
  price(size: number): number
  /** What this peer has paid for, in finished and unfinished puts alike. */
  readonly parts: OwnParts
  /** Whom a put would need room with. */
  holders(): Holders
  /** Putting the same bytes again sends only what is missing; that is how an interrupted put resumes. */
  put(bytes: AsyncIterable<Uint8Array>, putting: Putting): Promise<StoredFile>
  open(id: FileId, signal: AbortSignal): Promise<OpenFile>
  status(id: FileId, signal: AbortSignal): Promise<ClassStatus>
  /** What this peer's own record says, unless that has expired. */
  ownRecord(id: FileId): Attributes | undefined
  /** For a class whose ids ignore the name. */
  rename?(id: FileId, attributes: Attributes, signal: AbortSignal): Promise<void>
  /** Returns the new end epoch. */
  extend(id: FileId, epochs: number, signal: AbortSignal): Promise<number>
  delete(id: FileId, signal: AbortSignal): Promise<void>
  /** What this peer has stored, in no order. */
  list(): AsyncIterable<StoredFile & Attributes>
}
