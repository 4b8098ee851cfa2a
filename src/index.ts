export { type ErrorCode, HoldfastError } from './base/errors.ts'
export type { Description, ListedFile, Quote } from './files/files.ts'
export type { FolderEntry } from './files/folders/folder.ts'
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
export type { Source } from './files/sources.ts'
export type { ClassName, FileStatus, StoredFile } from './files/storage-class.ts'
export type { NetworkRules } from './ledger/rules/genesis.ts'
export type { Reachability } from './net/reach.ts'
export type { Offence } from './net/reputation.ts'
export type { OwnLibp2pOptions, Tuning } from './net/tuning.ts'
export { type FoundingOptions, foundNetwork } from './peer/founding.ts'
export type { HandoverStatus } from './peer/handover.ts'
export type { MemberInfo, PeerInfo } from './peer/info.ts'
export type { PeerOptions, Role } from './peer/options.ts'
export { createPeer, type Peer } from './peer/peer.ts'
