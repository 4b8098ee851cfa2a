/** An upload that the ledger shows to be paid for. */
export interface Admission {
  /** Names its bytes: two uploads of one account with the same subject have the same content. */
  subject: string
  /** Checks the bytes against what was paid for, sends them to their holders, and gives the report. */
  forward(bytes: Uint8Array, signal: AbortSignal): Promise<Uint8Array>
}

/** One service's part in an upload relay. */
export interface Forwarder {
  readonly kind: string
  /** Throws unless `account` has paid for the `size` bytes that `terms` describe. */
  admit(account: Uint8Array, terms: Uint8Array, size: number): Admission
}
