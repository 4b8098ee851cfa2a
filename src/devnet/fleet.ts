import { z } from 'zod'
import { fromHex, toHex } from '../base/bytes.ts'
import { ensure, present } from '../base/errors.ts'
import { range, sum } from '../base/lists.ts'
import { checked } from '../base/options.ts'
import { abortable } from '../base/signals.ts'
import { peerIdOf } from '../net/peer-ids.ts'
import { Churn, type ChurnStep } from './churn.ts'
import type { Damage } from './damage.ts'
import type { Devnet, NewPeerOptions } from './devnet.ts'
import type { Misbehaviour } from './faults/fault.ts'
import type { Host, Launch, Sides, Sighting } from './host.ts'
import type { Layout } from './layout.ts'
import { ensureCarriesLines, hasLimits, type LineName, type LineSpec, specOf } from './line/spec.ts'
import { NewPeer } from './options.ts'
import { MAX_CONTACTS, startAll, type Starter } from './startup.ts'
import { Treasury } from './treasury.ts'

export interface Summary {
  peers: number
  stopped: number[]
  misbehaving: { index: number; behaviour: Misbehaviour }[]
  partition: number[][]
  lines: { index: number; line: LineSpec }[]
  height: number
  epoch: number
  /** Held by the peers that run. */
  bytes: number
  pieces: number
}

const Groups = z.array(z.array(z.int()))

/** A devnet whose peers are dealt out over one host or several. */
export class Fleet implements Omit<Devnet, 'peers'> {
  readonly layout: Layout
  readonly #makeHost: () => Host
  readonly #hosts: Host[]
  readonly #treasury: Treasury
  readonly #churn: Churn
  readonly #keys: string[] = []
  readonly #lines = new Map<number, LineSpec>()
  /** Of the peers that are added. */
  #usualLine: LineSpec | undefined
  #groups: number[][] = []
  #sides: Sides = []
  #damagings = 0

  constructor(layout: Layout, hosts: number, makeHost: () => Host) {
    this.layout = layout
    this.#makeHost = makeHost
    this.#hosts = range(hosts).map(makeHost)
    this.#treasury = new Treasury(layout)
    this.#churn = new Churn(layout.plan.seed)
  }

  get invite(): string {
    return this.layout.inviteTo(this.#contacts())
  }

  /** Of the process that runs each peer. */
  get pids(): (number | undefined)[] {
    return this.#indexes().map((index) => this.#hostOf(index).pid)
  }

  dirOf(index: number): string {
    this.ensureHas(index)
    return this.layout.dirOf(index)
  }

  ensureHas(index: number): void {
    const { peers } = this.layout.plan
    const exists = Number.isInteger(index) && index >= 0 && index < peers
    ensure(exists, 'INVALID_INPUT', `The devnet has peers 0 to ${peers - 1}, and no peer ${index}`)
  }

  /** Starts the peers that it has, and adds more until there are `wanted`. */
  async startAll(wanted: number, signal?: AbortSignal): Promise<void> {
    const { plan } = this.layout
    const starter: Starter = {
      start: (index, contacts, awaitsCue) => this.#launch(index, { contacts, awaitsCue }),
      caughtUp: (index) => this.#hostOf(index).order('catchUp', index),
      registered: (index) => abortable(this.#hostOf(index).order('registered', index), signal),
    }
    await startAll(plan.peers, plan.committee, starter, signal)
    while (plan.peers < wanted && !signal?.aborted) await this.addPeer()
  }

  async addPeer(options: NewPeerOptions = {}): Promise<number> {
    const { stake, capacity } = checked(NewPeer, options, 'option')
    const index = await this.layout.addPeer()
    await this.#launch(index, { contacts: this.#contacts(), capacity })
    const funds = this.layout.fundsFor(stake)
    if (funds > 0)
      await this.#treasury.pay(peerIdOf(fromHex(this.#keyOf(index))).toString(), funds, this.invite)
    await this.#hostOf(index).order('registered', index)
    if (stake > 0) await this.#hostOf(index).order('stake', index, stake)
    if (this.#usualLine !== undefined) await this.setLine(index, this.#usualLine)
    return index
  }

  async stopPeer(index: number): Promise<void> {
    await this.#livingHostOf(index).order('stopPeer', index)
  }

  async startPeer(index: number): Promise<void> {
    await this.#launch(index, { contacts: this.#contacts() })
    await this.#hostOf(index).order('catchUp', index)
  }

  async wipePeer(index: number): Promise<void> {
    await this.stopPeer(index)
    await this.#hostOf(index).order('wipe', index)
    await this.startPeer(index)
  }

  async damage(index: number, damage: Damage = {}): Promise<number> {
    const host = this.#livingHostOf(index)
    return host.order('damage', index, damage, `${this.layout.plan.seed}/${this.#damagings++}`)
  }

  async misbehave(index: number, behaviour: Misbehaviour): Promise<void> {
    await this.#livingHostOf(index).order('misbehave', index, behaviour)
    if (behaviour === 'honest') await this.#onAll((host) => host.order('pardon', this.#keyOf(index)))
  }

  async partition(given: readonly (readonly number[])[]): Promise<void> {
    const groups = checked(Groups, given, 'groups')
    for (const index of groups.flat()) this.ensureHas(index)
    this.#groups = groups
    this.#sides = (groups.length > 0 ? this.#indexes() : []).map((index) => [
      this.#keyOf(index),
      groups.findLastIndex((group) => group.includes(index)),
    ])
    await this.#onAll((host) => host.order('divide', this.#sides))
  }

  async heal(): Promise<void> {
    await this.partition([])
    await this.refresh()
  }

  async setLine(index: number, line: LineSpec | LineName | undefined): Promise<void> {
    const spec = specOf(line)
    if (hasLimits(spec)) ensureCarriesLines(this.layout.plan.transport)
    await this.#livingHostOf(index).order('setLine', index, spec)
    if (hasLimits(spec)) this.#lines.set(index, spec)
    else this.#lines.delete(index)
  }

  /** Gives every peer such a line of its own, and those that are added later. */
  async setAllLines(line: LineSpec): Promise<void> {
    this.#usualLine = line
    for (const index of this.#indexes()) await this.setLine(index, line)
  }

  /** Brings every live peer's ledger up to date. */
  async refresh(): Promise<void> {
    await this.#onAll((host) => host.order('refresh'))
  }

  async churn(): Promise<ChurnStep | undefined> {
    const sightings = await this.#sightings()
    const shards = new Map(furthest(sightings)?.committee)
    const step = this.#churn.next(
      this.#indexes().map((index) => ({
        isRunning: this.#isRunning(index),
        shards: shards.get(this.#keyOf(index)) ?? 0,
      })),
    )
    if (step !== undefined) await this[`${step.action}Peer`](step.index)
    return step
  }

  async nextEpoch(): Promise<void> {
    await this.refresh()
    const { epoch } = await this.summary()
    await this.#onAll((host) => host.order('endEpoch', epoch))
  }

  async settle(): Promise<void> {
    // A host that has settled may get new work from another's repairs.
    for (let pass = 0; pass < Math.min(2, this.#hosts.length); pass++)
      await this.#onAll((host) => host.order('settle'))
  }

  async summary(): Promise<Summary> {
    const sightings = await this.#sightings()
    const running = sightings.flatMap((sighting) => sighting.running ?? [])
    const { height = 0, epoch = 0 } = furthest(sightings) ?? {}
    return {
      peers: this.layout.plan.peers,
      stopped: this.#indexes().filter((index) => !this.#isRunning(index)),
      misbehaving: sightings
        .filter(({ behaviour }) => behaviour !== 'honest')
        .map(({ index, behaviour }) => ({ index, behaviour })),
      partition: this.#groups,
      lines: [...this.#lines].sort(([a], [b]) => a - b).map(([index, line]) => ({ index, line })),
      height,
      epoch,
      bytes: sum(running.map(({ bytes }) => bytes)),
      pieces: sum(running.map(({ pieces }) => pieces)),
    }
  }

  async stop(): Promise<void> {
    await Promise.all(this.#hosts.map((host) => host.stop()))
  }

  async #launch(index: number, launch: Launch): Promise<string[]> {
    const host = this.#livingHostOf(index)
    // A host that replaces a dead one has not heard of the partition or the line.
    if (this.#sides.length > 0) await host.order('divide', this.#sides)
    const line = this.#lines.get(index)
    if (line !== undefined) await host.order('setLine', index, line)
    return host.order('startPeer', index, launch)
  }

  #hostOf(index: number): Host {
    this.ensureHas(index)
    return present(this.#hosts[index % this.#hosts.length])
  }

  /** A host that was killed is replaced by one whose peers are all stopped. */
  #livingHostOf(index: number): Host {
    if (!this.#hostOf(index).isAlive) this.#hosts[index % this.#hosts.length] = this.#makeHost()
    return this.#hostOf(index)
  }

  #onAll<T>(work: (host: Host) => Promise<T>): Promise<T[]> {
    return Promise.all(this.#hosts.filter(({ isAlive }) => isAlive).map(work))
  }

  async #sightings(): Promise<Sighting[]> {
    return (await this.#onAll((host) => host.order('sightings'))).flat()
  }

  #indexes(): number[] {
    return range(this.layout.plan.peers)
  }

  #isRunning(index: number): boolean {
    return this.#hostOf(index).addressesOf(index).length > 0
  }

  #contacts(): string[] {
    const running = this.#indexes().filter((index) => this.#isRunning(index))
    return running.slice(0, MAX_CONTACTS).flatMap((index) => this.#hostOf(index).addressesOf(index))
  }

  /** In hex. */
  #keyOf(index: number): string {
    return (this.#keys[index] ??= toHex(this.layout.keysOf(index).publicKey))
  }
}

function furthest(sightings: Sighting[]): Sighting['running'] {
  return sightings.flatMap(({ running }) => running ?? []).sort((a, b) => b.height - a.height)[0]
}
