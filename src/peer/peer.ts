import type { Libp2p } from '@libp2p/interface'
import { z } from 'zod'
import { checked } from '../base/options.ts'
import { scoped } from '../base/signals.ts'
import { didOf } from '../crypto/did.ts'
import type { Description, Quote } from '../files/files.ts'
import type { FolderEntry } from '../files/folders/folder.ts'
import type { ListedFile } from '../files/listing.ts'
import {
  CallOptions,
  type EntriesOptions,
  type GetOptions,
  type PathOptions,
  type PutOptions,
  type PutPathOptions,
  type SaveOptions,
} from '../files/options.ts'
import type { UnfinishedPut } from '../files/puts/puts.ts'
import type { Source } from '../files/sources.ts'
import type { FileStatus, StoredFile } from '../files/storage-class.ts'
import type { KeyValue } from '../kv/client/client.ts'
import type { CallType } from '../ledger/module.ts'
import { stake, transfer, unstake } from '../ledger/rules/accounts.ts'
import type { Logs } from '../logs/client/logs.ts'
import { parsePeerId } from '../net/peer-ids.ts'
import type { ByteCounts } from '../net/traffic.ts'
import { infoOf, inviteOf, type PeerInfo } from './info.ts'
import type { PeerOptions } from './options.ts'
import { type Runtime, startRuntime } from './runtime.ts'

export interface Peer {
  /** The libp2p peer id, which is also its account. */
  readonly id: string
  readonly did: string
  readonly libp2p: Libp2p
  /** What another peer needs to join this one's network. */
  readonly invite: string

  /** Resolves once the network has the whole file safely. */
  put(source: Source, options?: PutOptions): Promise<StoredFile>
  /** A file or a folder. After an interruption, the same call sends only what is missing. */
  putPath(path: string, options?: PutPathOptions): Promise<StoredFile>
  /** What a put of so many bytes would cost. */
  quote(size: number, options?: PutOptions): Quote
  /** Yields only bytes that have been checked against the id. */
  get(id: string, options?: GetOptions): AsyncIterable<Uint8Array>
  getBytes(id: string, options?: GetOptions): Promise<Uint8Array>
  /** A file or a folder. After an interruption, the same call fetches only what is missing. */
  getPath(id: string, destination: string, options?: SaveOptions): Promise<void>
  describe(id: string, options?: PathOptions): Promise<Description>
  /** What a folder holds. */
  entries(id: string, options?: EntriesOptions): Promise<FolderEntry[]>
  /** Asks the holders now. */
  status(id: string, options?: CallOptions): Promise<FileStatus>
  /** Keeps a file of this peer's for so many epochs more. */
  extend(id: string, epochs: number, options?: CallOptions): Promise<{ endEpoch: number }>
  /** Ends this peer's claim on a file. Its earlier names, and another owner's copy, stay. */
  delete(id: string, options?: CallOptions): Promise<void>
  /** For bytes that were stored under several names. They go with the last. */
  deleteName(id: string, name: string, options?: CallOptions): Promise<void>
  /** The files that this peer has stored, in no order. */
  list(): AsyncIterable<ListedFile>
  /** The puts that have paid for storage and not finished. Put the same again to resume one, or `delete` its id. */
  unfinished(): AsyncIterable<UnfinishedPut>

  readonly kv: KeyValue
  readonly logs: Logs

  /** Stake earns shards from the next epoch on. */
  stake(amount: number, options?: CallOptions): Promise<void>
  /** The credits return to the balance two epochs later. */
  unstake(amount: number, options?: CallOptions): Promise<void>
  transfer(toPeerId: string, amount: number, options?: CallOptions): Promise<void>

  info(): PeerInfo
  /** Bytes so far, by protocol name. */
  traffic(): Record<string, ByteCounts>
  /** Cancels what is running. Afterwards nothing keeps the process alive. */
  stop(): Promise<void>
}

const Amount = z.int().min(1)

export async function createPeer(options: PeerOptions = {}): Promise<Peer> {
  return peerOf(await startRuntime(options))
}

/** The face that apps see. */
export function peerOf(runtime: Runtime): Peer {
  const { files, ledger, network } = runtime
  const move = async <T extends { amount: number }>(
    type: CallType<T>,
    payload: T,
    options: CallOptions = {},
  ): Promise<void> => {
    checked(Amount, payload.amount, 'amount')
    await scoped([checked(CallOptions, options, 'option').signal, runtime.tasks.signal], (signal) =>
      network.line.during(signal, () => ledger.submit(type, payload, signal)),
    )
  }
  return {
    id: network.node.peerId.toString(),
    did: didOf(network.self),
    libp2p: network.node,
    get invite() {
      return inviteOf(runtime)
    },
    put: async (source, options) => storedOf(await files.put(source, options)),
    putPath: async (path, options) => storedOf(await files.putPath(path, options)),
    quote: (size, options) => files.quote(size, options),
    get: (id, options) => files.get(id, options),
    getBytes: (id, options) => files.getBytes(id, options),
    getPath: (id, destination, options) => files.getPath(id, destination, options),
    describe: (id, options) => files.describe(id, options),
    entries: (id, options) => files.entries(id, options),
    status: (id, options) => files.status(id, options),
    extend: (id, epochs, options) => files.extend(id, epochs, options),
    async delete(id, options) {
      await files.delete(id, {}, options)
    },
    async deleteName(id, name, options) {
      await files.delete(id, { name: checked(z.string(), name, 'name') }, options)
    },
    list: () => files.list(),
    unfinished: () => files.unfinished(),
    kv: runtime.kv,
    logs: runtime.logs,
    stake: (amount, options) => move(stake, { amount }, options),
    unstake: (amount, options) => move(unstake, { amount }, options),
    transfer: async (to, amount, options) => move(transfer, { to: parsePeerId(to), amount }, options),
    info: () => infoOf(runtime),
    traffic: () => network.traffic.report(),
    stop: () => runtime.stop(),
  }
}

/** An app gets a put's warning through its logger. */
function storedOf({ id, size, endEpoch }: StoredFile): StoredFile {
  return { id, size, endEpoch }
}
