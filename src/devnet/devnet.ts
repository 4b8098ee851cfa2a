import type { Peer } from '../peer/peer.ts'
import type { ChurnStep } from './churn.ts'
import type { Damage } from './damage.ts'
import type { Misbehaviour } from './faults/fault.ts'
import type { LineName, LineSpec } from './line/spec.ts'

export interface NewPeerOptions {
  /** Founders have 1,000 each. It earns shards from the next epoch on. */
  stake?: number
  /** In bytes. */
  capacity?: number
}

/** Real peers on this machine, each with its own folder, named by their indexes. */
export interface Devnet {
  /** A peer that is started again is a new object. */
  readonly peers: readonly Peer[]
  /** Names peers that are running now. */
  readonly invite: string
  dirOf(index: number): string

  /** Resolves to the new peer's index, once it is registered. */
  addPeer(options?: NewPeerOptions): Promise<number>
  stopPeer(index: number): Promise<void>
  startPeer(index: number): Promise<void>
  /** Restarts it with its identity and voting record, and no user data. */
  wipePeer(index: number): Promise<void>
  /** Harms its stored pieces on disk, and resolves to how many. */
  damage(index: number, damage?: Damage): Promise<number>
  /** `honest` also makes the others forget what it did. */
  misbehave(index: number, behaviour: Misbehaviour): Promise<void>
  /** Peers reach only their own group. Those not listed form one more. */
  partition(groups: readonly (readonly number[])[]): Promise<void>
  heal(): Promise<void>
  /** Puts a peer behind a slow line, now and after its restarts. `undefined` lifts it. Not over QUIC. */
  setLine(index: number, line: LineSpec | LineName | undefined): Promise<void>
  /** Stops one peer or starts one again, as the seed says. It spares peer 0 and the committee's quorum. */
  churn(): Promise<ChurnStep | undefined>

  /** Runs the challenge, the election of a new committee and its handover. */
  nextEpoch(): Promise<void>
  /** Runs scrub, sync and repair on every live peer, with no grace period, until they have nothing left to do. */
  settle(): Promise<void>
  stop(): Promise<void>
}
