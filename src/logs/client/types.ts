/** A JSON object. */
export type LogRecord = Record<string, unknown>

export interface Cancellable {
  signal?: AbortSignal
}

export interface CreateLogOptions extends Cancellable {
  /** A JSON Schema, or the URI of a registered or standard one. */
  schema: object | string
  /** How many data stores keep the records: 3 by default. */
  replication?: 3 | 5 | 7
  /** How long to keep it, counting the current epoch. 30 by default. */
  epochs?: number
  /** Anyone can read a public log, and its verifiers check the whole schema. */
  public?: boolean
  /** The most bytes that its transactions may have in all: 256 MiB by default. */
  size?: number
  /** The DIDs that may write, besides this peer's. */
  producers?: readonly string[]
  /** The most blocks in a leader's term, from 2 to 64, the default. */
  termBlocks?: number
}

export interface WriteOptions extends Cancellable {
  /** The consumers' DIDs. The producer is always one. By default an update keeps the record's. */
  to?: string | readonly string[]
}

export interface SubscribeOptions extends Cancellable {
  /** The first height to deliver: 0 by default. */
  from?: number
  /** With `false`, it ends after the newest block. */
  follow?: boolean
}

export interface Written {
  recordId: string
  /** Of the final block that holds the change. */
  height: number
}

export interface LogEvent extends Written {
  type: 'insert' | 'update' | 'delete'
  /** `undefined` for a deletion. */
  record: LogRecord | undefined
  /** Its place in the block. */
  index: number
  /** The writer's DID. */
  producer: string
  /** By the writer's clock, in milliseconds since 1970. */
  timestamp: number
}

export interface ProvenEvent extends LogEvent {
  /** Any peer of the network can check it with `verify`. It holds the record as it is stored. */
  proof: string
}

export interface LogInfo {
  id: string
  /** DIDs, the owner's first. */
  producers: string[]
  schemaUri: string
  public: boolean
  replication: number
  size: number
  used: number
  endEpoch: number
  height: number
  term: number
  /** Peer ids. */
  leader: string
  logChain: string[]
  dataStores: string[]
}

export type TransactionStatus =
  | { state: 'unknown' | 'pending' }
  | { state: 'final'; height: number }
  | { state: 'refused'; height: number; code: string; reason: string }

export interface MempoolEntry {
  /** The id of a bundle's first transaction. */
  transactionId: string
  count: number
  ageMs: number
}

export interface DidService {
  type: string
  endpoint: string
}

export interface DidDocument {
  '@context': string[]
  id: string
  verificationMethod: { id: string; type: 'Multikey'; controller: string; publicKeyMultibase: string }[]
  authentication: string[]
  assertionMethod: string[]
  service: { id: string; type: string; serviceEndpoint: string }[]
}
