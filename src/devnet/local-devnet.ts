import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { multiaddr } from '@multiformats/multiaddr'
import { z } from 'zod'
import { toHex } from '../base/bytes.ts'
import { present } from '../base/errors.ts'
import { range } from '../base/lists.ts'
import { checked } from '../base/options.ts'
import type { Logger } from '../base/tasks.ts'
import { formatInvite } from '../peer/invite.ts'
import type { Peer } from '../peer/peer.ts'
import type { Runtime } from '../peer/runtime.ts'
import { Churn, type ChurnStep } from './churn.ts'
import type { Damage } from './damage.ts'
import type { Devnet, NewPeerOptions } from './devnet.ts'
import type { Misbehaviour } from './faults/fault.ts'
import { ensurePeer, Inhabitant, liveAmong, sidesOf } from './inhabitant.ts'
import { Layout } from './layout.ts'
import { DevnetOptions, NewPeer } from './options.ts'
import { advanceEpoch, refreshAll, settleAll } from './rounds.ts'
import { MAX_CONTACTS, startAll } from './startup.ts'
import { Treasury } from './treasury.ts'

/** A devnet in this process. */
export class LocalDevnet implements Devnet {
  readonly layout: Layout
  readonly peers: Peer[] = []
  readonly inhabitants: Inhabitant[] = []
  readonly #logger: Logger | undefined
  readonly #isTemporary: boolean
  readonly #treasury: Treasury
  readonly #churn: Churn
  #damagings = 0

  private constructor(layout: Layout, logger: Logger | undefined, isTemporary: boolean) {
    this.layout = layout
    this.#logger = logger
    this.#isTemporary = isTemporary
    this.#treasury = new Treasury(layout)
    this.#churn = new Churn(layout.plan.seed)
  }

  static async start(options: DevnetOptions = {}): Promise<LocalDevnet> {
    const { dir, logger, ...plan } = checked(DevnetOptions, options, 'option')
    const path = dir ?? (await mkdtemp(join(tmpdir(), 'holdfast-devnet-')))
    let devnet: LocalDevnet | undefined
    try {
      devnet = new LocalDevnet(await Layout.open(path, plan), logger, dir === undefined)
      await devnet.#startAll(plan.peers ?? 0)
      return devnet
    } catch (error) {
      await devnet?.stop()
      if (dir === undefined) await rm(path, { recursive: true, force: true })
      throw error
    }
  }

  get invite(): string {
    const addresses = this.#contacts().map((address) => multiaddr(address))
    return formatInvite({ networkId: this.layout.networkId, addresses })
  }

  dirOf(index: number): string {
    return this.layout.dirOf(this.at(index).index)
  }

  at(index: number): Inhabitant {
    ensurePeer(index, this.inhabitants.length)
    return present(this.inhabitants[index])
  }

  async addPeer(options: NewPeerOptions = {}): Promise<number> {
    const { stake, capacity } = checked(NewPeer, options, 'option')
    const index = await this.layout.addPeer()
    const newcomer = this.#settleIn(index)
    newcomer.capacity = capacity
    await this.#start(index)
    const funds = this.layout.fundsFor(stake)
    if (funds > 0) await this.#treasury.pay(newcomer.peer.id, funds, this.invite)
    await newcomer.registered()
    if (stake > 0) await newcomer.peer.stake(stake)
    return index
  }

  async stopPeer(index: number): Promise<void> {
    await this.at(index).stop()
  }

  async startPeer(index: number): Promise<void> {
    const inhabitant = this.at(index)
    await this.#start(index)
    if (inhabitant.conduct.behaviour !== 'silent') await inhabitant.running.ledger.refresh()
  }

  async wipePeer(index: number): Promise<void> {
    await this.stopPeer(index)
    await this.at(index).wipe()
    await this.startPeer(index)
  }

  async damage(index: number, damage: Damage = {}): Promise<number> {
    return this.at(index).damage(damage, `${this.layout.plan.seed}/${this.#damagings++}`)
  }

  async misbehave(index: number, behaviour: Misbehaviour): Promise<void> {
    const inhabitant = this.at(index)
    await inhabitant.misbehave(behaviour)
    if (behaviour === 'honest')
      for (const { runtime } of this.inhabitants) runtime?.network.reputation.pardon(inhabitant.key)
  }

  async partition(groups: readonly (readonly number[])[]): Promise<void> {
    const keys = this.inhabitants.map(({ key }) => toHex(key))
    const sides = sidesOf(checked(z.array(z.array(z.int())), groups, 'groups'), keys)
    for (const inhabitant of this.inhabitants) inhabitant.divide(sides)
    return Promise.resolve()
  }

  async heal(): Promise<void> {
    await this.partition([])
    await refreshAll(this.#live())
  }

  async churn(): Promise<ChurnStep | undefined> {
    const committee = this.#live()[0]?.ledger.committee
    const step = this.#churn.next(
      this.inhabitants.map(({ key, runtime }) => ({
        isRunning: runtime !== undefined,
        shards: committee?.shardsOf(key).length ?? 0,
      })),
    )
    if (step !== undefined)
      await (step.action === 'stop' ? this.stopPeer(step.index) : this.startPeer(step.index))
    return step
  }

  nextEpoch(): Promise<void> {
    return advanceEpoch(this.#live())
  }

  settle(): Promise<void> {
    return settleAll(this.#live())
  }

  async stop(): Promise<void> {
    await Promise.all(this.inhabitants.map((inhabitant) => inhabitant.stop()))
    if (this.#isTemporary) await rm(this.layout.dir, { recursive: true, force: true })
  }

  async #startAll(wanted: number): Promise<void> {
    const { peers, committee } = this.layout.plan
    for (const index of range(peers)) this.#settleIn(index)
    await startAll(peers, committee, {
      start: (...launch) => this.#start(...launch),
      caughtUp: (index) => this.at(index).running.ledger.refresh(),
      registered: (index) => this.at(index).registered(),
    })
    while (this.inhabitants.length < wanted) await this.addPeer()
    await refreshAll(this.#live())
  }

  #settleIn(index: number): Inhabitant {
    return (this.inhabitants[index] = new Inhabitant(this.layout, index, this.#logger))
  }

  async #start(index: number, contacts = this.#contacts(), awaitsCue = false): Promise<string[]> {
    const addresses = await this.at(index).start(contacts, awaitsCue)
    this.peers[index] = this.at(index).peer
    return addresses
  }

  #live(): Runtime[] {
    return liveAmong(this.inhabitants)
  }

  #contacts(): string[] {
    const running = this.inhabitants.filter(({ runtime }) => runtime !== undefined)
    return running.slice(0, MAX_CONTACTS).flatMap(({ addresses }) => addresses)
  }
}
