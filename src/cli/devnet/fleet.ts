import { multiaddr } from '@multiformats/multiaddr'
import { toHex } from '../../base/bytes.ts'
import { present } from '../../base/errors.ts'
import { range, sum } from '../../base/lists.ts'
import { abortable } from '../../base/signals.ts'
import { Churn, type ChurnStep } from '../../devnet/churn.ts'
import type { Damage } from '../../devnet/damage.ts'
import type { NewPeerOptions } from '../../devnet/devnet.ts'
import type { Misbehaviour } from '../../devnet/faults/fault.ts'
import { ensurePeer, sidesOf } from '../../devnet/inhabitant.ts'
import type { Layout } from '../../devnet/layout.ts'
import { MAX_CONTACTS, startAll } from '../../devnet/startup.ts'
import { Treasury } from '../../devnet/treasury.ts'
import { peerIdOf } from '../../net/peer-ids.ts'
import { formatInvite } from '../../peer/invite.ts'
import type { ApiFlags } from '../api-flags.ts'
import { ChildHost } from './child-host.ts'
import { type Host, hostHere, type Sighting, type Started, type StartOrder } from './host.ts'
import type { Summary } from './summary.ts'

const PEERS_WITH_API = 32

/** A devnet whose peers are dealt out over one process or several. It takes one order at a time. */
export class Fleet {
  /** By index, as of each one's latest start. */
  readonly started: Started[] = []
  readonly #layout: Layout
  readonly #hosts: Host[]
  readonly #apiFlags: ApiFlags
  readonly #treasury: Treasury
  readonly #churn: Churn
  readonly #running = new Set<number>()
  readonly #keys: string[] = []
  #groups: number[][] = []
  #damagings = 0

  constructor(layout: Layout, processes: number, apiFlags: ApiFlags) {
    this.#layout = layout
    this.#hosts = processes === 1 ? [hostHere(layout)] : range(processes).map(() => new ChildHost(layout.dir))
    this.#apiFlags = apiFlags
    this.#treasury = new Treasury(layout)
    this.#churn = new Churn(layout.plan.seed)
  }

  get invite(): string {
    const addresses = this.#contacts().map((address) => multiaddr(address))
    return formatInvite({ networkId: this.#layout.networkId, addresses })
  }

  startAll(signal: AbortSignal): Promise<void> {
    const { peers, committee } = this.#layout.plan
    const starter = {
      start: (index: number, contacts: string[], awaitsCue: boolean) =>
        this.#start({ index, contacts, awaitsCue }),
      caughtUp: (index: number) => this.#hostOf(index).order('catchUp', index),
      registered: (index: number) => abortable(this.#hostOf(index).order('registered', index), signal),
    }
    return startAll(peers, committee, starter, signal)
  }

  async add({ stake = 0, capacity }: NewPeerOptions): Promise<number> {
    const index = await this.#layout.addPeer()
    await this.#start({ index, contacts: this.#contacts(), capacity })
    const funds = this.#layout.fundsFor(stake)
    if (funds > 0)
      await this.#treasury.pay(peerIdOf(this.#layout.keysOf(index).publicKey).toString(), funds, this.invite)
    await this.#hostOf(index).order('registered', index)
    if (stake > 0) await this.#hostOf(index).order('stake', index, stake)
    return index
  }

  async start(index: number): Promise<void> {
    await this.#start({ index, contacts: this.#contacts(index) })
    if (this.#groups.length > 0) await this.partition(this.#groups)
  }

  async stop(index: number): Promise<void> {
    await this.#revivedHostOf(index).order('stopPeer', index)
    this.#running.delete(index)
  }

  async wipe(index: number): Promise<void> {
    await this.#revivedHostOf(index).order('wipe', index)
    await this.start(index)
  }

  damage(index: number, damage: Damage): Promise<number> {
    return this.#revivedHostOf(index).order(
      'damage',
      index,
      damage,
      `${this.#layout.plan.seed}/${this.#damagings++}`,
    )
  }

  async misbehave(index: number, behaviour: Misbehaviour): Promise<void> {
    await this.#revivedHostOf(index).order('misbehave', index, behaviour)
    if (behaviour === 'honest') await this.#onAll((host) => host.order('pardon', this.#keyOf(index)))
  }

  /** No groups heal it. */
  async partition(groups: number[][]): Promise<void> {
    const sides = [
      ...sidesOf(
        groups,
        range(this.#layout.plan.peers).map((index) => this.#keyOf(index)),
      ),
    ]
    this.#groups = groups
    await this.#onAll((host) => host.order('divide', sides))
    if (groups.length === 0) await this.#onAll((host) => host.order('refresh'))
  }

  async nextEpoch(): Promise<void> {
    await this.#onAll((host) => host.order('refresh'))
    const { epoch } = await this.summary()
    await this.#onAll((host) => host.order('endEpoch', epoch))
  }

  async settle(): Promise<void> {
    // A process that has settled may get new work from another's repairs.
    for (let pass = 0; pass < Math.min(2, this.#hosts.length); pass++)
      await this.#onAll((host) => host.order('settle'))
  }

  async churn(): Promise<ChurnStep | undefined> {
    const sightings = await this.#sightings()
    const shards = new Map(furthest(sightings)?.committee)
    const running = new Set(this.#liveIndexes())
    const step = this.#churn.next(
      range(this.#layout.plan.peers).map((index) => ({
        isRunning: running.has(index),
        shards: shards.get(this.#keyOf(index)) ?? 0,
      })),
    )
    if (step !== undefined) await this[step.action](step.index)
    return step
  }

  async summary(): Promise<Summary> {
    const sightings = await this.#sightings()
    const running = sightings.flatMap((sighting) => sighting.running ?? [])
    const up = new Set(sightings.filter((sighting) => sighting.running).map(({ index }) => index))
    const { height = 0, epoch = 0 } = furthest(sightings) ?? {}
    const { peers } = this.#layout.plan
    return {
      peers,
      stopped: range(peers).filter((index) => !up.has(index)),
      misbehaving: sightings
        .filter(({ behaviour }) => behaviour !== 'honest')
        .map(({ index, behaviour }) => ({ index, behaviour })),
      partition: this.#groups,
      height,
      epoch,
      bytes: sum(running.map(({ bytes }) => bytes)),
      pieces: sum(running.map(({ pieces }) => pieces)),
    }
  }

  ensureHas(index: number): void {
    ensurePeer(index, this.#layout.plan.peers)
  }

  async stopAll(): Promise<void> {
    await Promise.all(this.#hosts.map((host) => host.stop()))
  }

  async #start(order: StartOrder): Promise<string[]> {
    const { index } = order
    const serving = index === 0 ? this.#apiFlags : { apiPort: 0, openPublisher: this.#apiFlags.openPublisher }
    const apiFlags = index < PEERS_WITH_API ? serving : undefined
    const started = await this.#revivedHostOf(index).order('start', { ...order, apiFlags })
    this.started[index] = started
    this.#running.add(index)
    return started.addresses
  }

  #hostOf(index: number): Host {
    return present(this.#hosts[index % this.#hosts.length])
  }

  /** A process that was killed is replaced by one whose peers are all stopped. */
  #revivedHostOf(index: number): Host {
    const dead = this.#hostOf(index)
    if (dead.isAlive) return dead
    for (const other of this.#running) if (this.#hostOf(other) === dead) this.#running.delete(other)
    return (this.#hosts[index % this.#hosts.length] = new ChildHost(this.#layout.dir))
  }

  #onAll<T>(work: (host: Host) => Promise<T>): Promise<T[]> {
    return Promise.all(this.#hosts.filter(({ isAlive }) => isAlive).map(work))
  }

  async #sightings(): Promise<Sighting[]> {
    return (await this.#onAll((host) => host.order('sightings'))).flat()
  }

  #liveIndexes(): number[] {
    return [...this.#running].filter((index) => this.#hostOf(index).isAlive).sort((a, b) => a - b)
  }

  #contacts(except?: number): string[] {
    const others = this.#liveIndexes().filter((index) => index !== except)
    return others.slice(0, MAX_CONTACTS).flatMap((index) => this.started[index]?.addresses ?? [])
  }

  #keyOf(index: number): string {
    return (this.#keys[index] ??= toHex(this.#layout.keysOf(index).publicKey))
  }
}

function furthest(sightings: Sighting[]): Sighting['running'] {
  return sightings.flatMap(({ running }) => running ?? []).sort((a, b) => b.height - a.height)[0]
}
