import type { Changes } from '../base/changes.ts'
import type { Clock } from '../base/clock.ts'
import type { Logger, Tasks } from '../base/tasks.ts'
import type { Signer } from '../crypto/signatures.ts'
import type { Network } from '../net/network.ts'
import type { Database } from '../store/database.ts'
import type { Pieces } from '../store/pieces.ts'
import type { Ledger } from './ledger.ts'

/** Pieces that this peer has just got back. */
export interface Repair {
  service: string
  item: string
  pieces: number
}

/** What a peer lends to each of its services. */
export interface ServiceContext {
  readonly ledger: Ledger
  readonly network: Network
  readonly database: Database
  readonly pieces: Pieces
  readonly signer: Signer
  readonly clock: Clock
  readonly repairs: Changes<Repair>
  /** Ends when the peer stops. */
  readonly tasks: Tasks
  readonly log: Logger
}

/** What a round of upkeep did. */
export interface Settling {
  /** Pieces stored or deleted. */
  changed: number
  /** Repairs that failed, and may succeed once other peers have made theirs. */
  failed: number
}

/** The half of a service that holds other peers' data. Only storage peers run it. */
export interface Keeper {
  readonly warnings?: string[]
  /** Starts serving, and the upkeep loop. */
  start(): Promise<void>
  /** One round of scrub, sync and repair now, with no grace period. */
  settle(signal: AbortSignal): Promise<Settling>
}
