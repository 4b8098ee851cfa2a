import type { Codec } from '../base/codec.ts'
import type { Verifier } from '../crypto/signatures.ts'
import type { Genesis } from '../generated/ledger.ts'
import type { Draft, State } from './state.ts'

export interface BlockContext {
  readonly state: Draft
  readonly genesis: Genesis
  readonly height: number
}

export interface CallContext extends BlockContext {
  readonly sender: Uint8Array
}

export interface ProofContext {
  readonly state: State
  readonly genesis: Genesis
  readonly sender: Uint8Array
  readonly verifier: Verifier
}

/** One thing that a transaction can do. Both functions refuse by throwing a coded error. */
export interface CallType<T> {
  /** With its version, as in `accounts.transfer/1`. */
  readonly name: string
  readonly payload: Codec<T>
  /**
   * Checks signatures and proofs. Members run it once, before the call may enter a block, and other
   * peers take the quorum's word. It may therefore read only records that never change.
   */
  verify?(payload: T, context: ProofContext): void
  /** Must be deterministic. A call that throws changes nothing. */
  apply(payload: T, context: CallContext): void
}

/** A service's part of the ledger. */
export interface LedgerModule {
  readonly calls: readonly CallType<unknown>[]
  /** After a block's calls. Its work must be bounded. */
  endBlock?(context: BlockContext): void
  /** In an epoch's last block, while the state still shows that epoch. */
  endEpoch?(context: BlockContext): void
}
