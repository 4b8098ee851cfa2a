import { fromHex, toHex } from '../base/bytes.ts'
import type { Logger } from '../base/tasks.ts'
import type { Peer } from '../peer/peer.ts'
import type { Runtime } from '../peer/runtime.ts'
import type { Damage } from './damage.ts'
import type { Misbehaviour } from './faults/fault.ts'
import { Inhabitant } from './inhabitant.ts'
import type { Layout } from './layout.ts'
import type { LineSpec } from './line/spec.ts'
import { advanceEpoch, refreshAll, settleAll } from './rounds.ts'

export interface Launch {
  /** The addresses of peers that run already. */
  contacts: string[]
  awaitsCue?: boolean
  capacity?: number
}

/** One peer's numbers, or none if it is stopped. */
export interface Sighting {
  index: number
  behaviour: Misbehaviour
  running?: { height: number; epoch: number; bytes: number; pieces: number; committee: [string, number][] }
}

/** The side of a partition on which each peer is, by its key in hex. */
export type Sides = [key: string, side: number][]

export type Action = Exclude<keyof LocalHost, keyof Host | 'inhabitants' | 'peers'>
export type Outcome<Name extends Action> = Promise<Awaited<ReturnType<LocalHost[Name]>>>

/** A `LocalHost`, in this process or another. */
export interface Host {
  readonly isAlive: boolean
  readonly pid: number | undefined
  /** None unless that peer runs. */
  addressesOf(index: number): string[]
  order<Name extends Action>(action: Name, ...args: Parameters<LocalHost[Name]>): Outcome<Name>
  stop(): Promise<void>
}

/** The peers of a devnet that run in this process. What its actions take and give can cross to another. */
export class LocalHost implements Host {
  readonly isAlive = true
  readonly pid = process.pid
  /** By index, with gaps for those of other hosts. */
  readonly inhabitants: Inhabitant[] = []
  /** Likewise, as of each one's latest start. */
  readonly peers: Peer[] = []
  readonly #layout: Layout
  readonly #logger: Logger | undefined
  #sides = new Map<string, number>()

  constructor(layout: Layout, logger: Logger | undefined) {
    this.#layout = layout
    this.#logger = logger
  }

  addressesOf(index: number): string[] {
    return this.inhabitants[index]?.addresses ?? []
  }

  async order<Name extends Action>(action: Name, ...args: Parameters<LocalHost[Name]>): Outcome<Name> {
    return (await Reflect.apply(this[action], this, args)) as never
  }

  async stop(): Promise<void> {
    await Promise.all(this.#all().map(({ index }) => this.stopPeer(index)))
  }

  /** Resolves to the peer's addresses. */
  async startPeer(index: number, { contacts, awaitsCue, capacity }: Launch): Promise<string[]> {
    const inhabitant = this.at(index)
    inhabitant.capacity ??= capacity
    const addresses = await inhabitant.start(contacts, awaitsCue)
    this.peers[index] = inhabitant.peer
    return addresses
  }

  async catchUp(index: number): Promise<void> {
    const { conduct, running } = this.at(index)
    if (conduct.behaviour !== 'silent') await running.ledger.refresh()
  }

  registered(index: number): Promise<void> {
    return this.at(index).registered()
  }

  stake(index: number, amount: number): Promise<void> {
    return this.at(index).peer.stake(amount)
  }

  stopPeer(index: number): Promise<void> {
    return this.at(index).stop()
  }

  wipe(index: number): Promise<void> {
    return this.at(index).wipe()
  }

  damage(index: number, damage: Damage, seed: string): Promise<number> {
    return this.at(index).damage(damage, seed)
  }

  misbehave(index: number, behaviour: Misbehaviour): Promise<void> {
    return this.at(index).misbehave(behaviour)
  }

  setLine(index: number, line: LineSpec): void {
    this.at(index).line.set(line)
  }

  /** `key` is in hex. */
  pardon(key: string): void {
    for (const { runtime } of this.#all()) runtime?.network.reputation.pardon(fromHex(key))
  }

  divide(sides: Sides): void {
    this.#sides = new Map(sides)
    for (const inhabitant of this.#all()) inhabitant.divide(this.#sides)
  }

  refresh(): Promise<void> {
    return refreshAll(this.#live())
  }

  endEpoch(epoch: number): Promise<void> {
    return advanceEpoch(this.#live(), epoch)
  }

  settle(): Promise<void> {
    return settleAll(this.#live())
  }

  sightings(): Sighting[] {
    return this.#all().map(({ index, conduct: { behaviour }, runtime }) => ({
      index,
      behaviour,
      running: runtime && numbersOf(runtime),
    }))
  }

  protected at(index: number): Inhabitant {
    const known = this.inhabitants[index]
    if (known !== undefined) return known
    const inhabitant = new Inhabitant(this.#layout, index, this.#logger)
    inhabitant.divide(this.#sides)
    return (this.inhabitants[index] = inhabitant)
  }

  #all(): Inhabitant[] {
    return Object.values(this.inhabitants)
  }

  /** A silent peer hears nothing, and so cannot take part in a round. */
  #live(): Runtime[] {
    return this.#all().flatMap(({ runtime, conduct }) =>
      conduct.behaviour === 'silent' ? [] : (runtime ?? []),
    )
  }
}

function numbersOf({ ledger, pieces }: Runtime): Sighting['running'] {
  return {
    height: ledger.height,
    epoch: ledger.epoch.number,
    bytes: pieces.usage.bytes,
    pieces: pieces.usage.count,
    committee: ledger.committee.record.members.map(({ key, shards }) => [toHex(key), shards.length]),
  }
}
