import type { ServiceContext } from '../ledger/service.ts'
import type { HistoryCalls } from './ledger/checkpoints.ts'

/** Where finished terms are kept. The peer supplies it from its blobs. */
export interface History extends HistoryCalls {
  readonly maxBytes: number
  /** Stores a blob for a short while, until `keepTerm` puts it on a log's lease. Resolves to its id. */
  write(bytes: Uint8Array, signal: AbortSignal): Promise<Uint8Array>
  read(blobId: Uint8Array, signal: AbortSignal): Promise<Uint8Array>
}

export interface LogContext extends ServiceContext {
  readonly history: History
}
