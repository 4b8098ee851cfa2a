export { type ErrorCode, HoldfastError } from './base/errors.ts'
export type { Description, Quote } from './files/files.ts'
export type { FolderEntry } from './files/folders/folder.ts'
export type { ListedFile } from './files/listing.ts'
export type {
  CallOptions,
  EntriesOptions,
  GetOptions,
  PathOptions,
  Progress,
  PutOptions,
  PutPathOptions,
  SaveOptions,
} from './files/options.ts'
export type { UnfinishedPut } from './files/puts/puts.ts'
export type { Source } from './files/sources.ts'
export type { ClassName, FileStatus, StoredFile } from './files/storage-class.ts'
export type { Bucket, BucketStatus } from './kv/client/bucket.ts'
export type { KeyValue } from './kv/client/client.ts'
export type { BucketOptions, ExtendBucketOptions, KeyOptions } from './kv/client/options.ts'
export type { ServerState } from './kv/rounds/conditions.ts'
export type { NetworkRules } from './ledger/rules/genesis.ts'
export type { Log } from './logs/client/log.ts'
export type { Logs } from './logs/client/logs.ts'
export type {
  CreateLogOptions,
  DidDocument,
  DidService,
  LogEvent,
  LogInfo,
  LogRecord,
  MempoolEntry,
  ProvenEvent,
  SubscribeOptions,
  TransactionStatus,
  WriteOptions,
  Written,
} from './logs/client/types.ts'
export type { Reachability } from './net/reach.ts'
export type { Offence } from './net/reputation.ts'
export type { OwnLibp2pOptions, Tuning } from './net/tuning.ts'
export { type FoundingOptions, foundNetwork } from './peer/founding.ts'
export type { HandoverStatus } from './peer/handover.ts'
export type { MemberInfo, PeerInfo } from './peer/info.ts'
export type { PeerOptions, Role } from './peer/options.ts'
export { createPeer, type Peer } from './peer/peer.ts'
export type { UploadMode } from './upload/modes.ts'
