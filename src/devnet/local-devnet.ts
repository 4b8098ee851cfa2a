import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import type { Multiaddr } from '@multiformats/multiaddr'
import { z } from 'zod'
import { toHex } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'
import { Limiter } from '../base/limiter.ts'
import { range } from '../base/lists.ts'
import { checked } from '../base/options.ts'
import type { Logger } from '../base/tasks.ts'
import { keyOf } from '../net/peer-ids.ts'
import { ensureIdentity } from '../peer/identity.ts'
import { formatInvite } from '../peer/invite.ts'
import { createPeer, type Peer } from '../peer/peer.ts'
import type { Runtime } from '../peer/runtime.ts'
import { Damage, damagePieces, wipe } from './damage.ts'
import type { Devnet, NewPeerOptions } from './devnet.ts'
import { type Misbehaviour, MISBEHAVIOURS } from './faults/fault.ts'
import { Inhabitant } from './inhabitant.ts'
import { Layout, PEER_BALANCE } from './layout.ts'
import { DevnetOptions, MAX_PEERS } from './options.ts'
import { advanceEpoch, refreshAll, settleAll } from './rounds.ts'

const NewPeer = z.strictObject({
  stake: z
    .int()
    .min(0)
    .max(10 ** 12)
    .default(0),
  capacity: z.int().min(0).optional(),
})
const CONTACTS = 10

/** A devnet in this process. */
export class LocalDevnet implements Devnet {
  readonly layout: Layout
  readonly peers: Peer[] = []
  readonly inhabitants: Inhabitant[] = []
  readonly #logger: Logger | undefined
  readonly #isTemporary: boolean
  readonly #treasuryTurns = new Limiter(1, MAX_PEERS)
  readonly #saves = new Limiter(1, MAX_PEERS)
  #sides = new Map<string, number>()
  #damagings = 0

  private constructor(layout: Layout, logger: Logger | undefined, isTemporary: boolean) {
    this.layout = layout
    this.#logger = logger
    this.#isTemporary = isTemporary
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
    return formatInvite({ networkId: this.layout.networkId, addresses: this.#contacts() })
  }

  dirOf(index: number): string {
    return this.layout.dirOf(this.at(index).index)
  }

  at(index: number): Inhabitant {
    const inhabitant = this.inhabitants[index]
    ensure(
      inhabitant !== undefined,
      'INVALID_INPUT',
      `The devnet has peers 0 to ${this.inhabitants.length - 1}, and no peer ${index}`,
    )
    return inhabitant
  }

  async addPeer(options: NewPeerOptions = {}): Promise<number> {
    const { stake, capacity } = checked(NewPeer, options, 'option')
    const newcomer = this.#settleIn()
    const { index } = newcomer
    newcomer.capacity = capacity
    await newcomer.withFolder(({ path }) => ensureIdentity(path, this.layout.keysOf(index)))
    this.layout.plan.peers = this.inhabitants.length
    await this.#saves.run(() => this.layout.save())
    await this.#start(newcomer)
    const { deposit } = newcomer.running.ledger.genesis
    if (stake + deposit > 0) await this.#fund(newcomer.peer, stake + deposit + PEER_BALANCE)
    await newcomer.registered()
    if (stake > 0) await newcomer.peer.stake(stake)
    return index
  }

  async stopPeer(index: number): Promise<void> {
    await this.at(index).stop()
  }

  async startPeer(index: number): Promise<void> {
    const inhabitant = this.at(index)
    await this.#start(inhabitant)
    if (inhabitant.conduct.behaviour !== 'silent') await inhabitant.running.ledger.refresh()
  }

  async wipePeer(index: number): Promise<void> {
    await this.stopPeer(index)
    await this.at(index).withFolder(wipe)
    await this.startPeer(index)
  }

  async damage(index: number, damage: Damage = {}): Promise<number> {
    const chosen = checked(Damage, damage, 'option')
    const seed = `${this.layout.plan.seed}/${this.#damagings++}`
    return this.at(index).withFolder(({ pieces }) => damagePieces(pieces, chosen, seed))
  }

  async misbehave(index: number, behaviour: Misbehaviour): Promise<void> {
    const { conduct, runtime } = this.at(index)
    await conduct.adopt(checked(z.enum(MISBEHAVIOURS), behaviour, 'behaviour'), runtime)
  }

  async partition(groups: readonly (readonly number[])[]): Promise<void> {
    const listed = checked(z.array(z.array(z.int())), groups, 'groups')
    const sides = listed.flatMap((group, side) =>
      group.map((index) => [toHex(this.at(index).key), side] as const),
    )
    this.#sides = new Map([...this.inhabitants.map(({ key }) => [toHex(key), -1] as const), ...sides])
    for (const { runtime, conduct } of this.inhabitants) {
      for (const connection of runtime?.network.node.getConnections() ?? []) {
        const key = keyOf(connection.remotePeer)
        if (key !== undefined && !conduct.allowsPeer(key))
          connection.abort(new Error('The devnet is partitioned'))
      }
    }
    return Promise.resolve()
  }

  async heal(): Promise<void> {
    this.#sides = new Map()
    await refreshAll(this.#live())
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
    const inhabitants = range(this.layout.plan.peers).map(() => this.#settleIn())
    for (const inhabitant of inhabitants) await this.#start(inhabitant)
    await Promise.all(inhabitants.map((inhabitant) => inhabitant.registered()))
    while (this.inhabitants.length < wanted) await this.addPeer()
    await refreshAll(this.#live())
  }

  #settleIn(): Inhabitant {
    const inhabitant = new Inhabitant(this.layout, this.inhabitants.length, this.#logger)
    const own = toHex(inhabitant.key)
    // Peers from outside the devnet, and those added later, are on no side.
    inhabitant.conduct.allowsPeer = (peer) =>
      new Set([this.#sides.get(own), this.#sides.get(toHex(peer)), undefined]).size <= 2
    this.inhabitants.push(inhabitant)
    return inhabitant
  }

  async #start(inhabitant: Inhabitant): Promise<void> {
    await inhabitant.start(this.#contacts())
    this.peers[inhabitant.index] = inhabitant.peer
  }

  /** The treasury is a client like any other, and runs only while it pays. */
  #fund(peer: Peer, amount: number): Promise<void> {
    return this.#treasuryTurns.run(async () => {
      const treasury = await createPeer({ dir: this.layout.treasuryDir, join: this.invite })
      await treasury.transfer(peer.id, amount).finally(() => treasury.stop())
    })
  }

  /** A silent peer hears nothing, and so cannot take part in a round. */
  #live(): Runtime[] {
    return this.inhabitants.flatMap(({ runtime, conduct }) =>
      conduct.behaviour === 'silent' ? [] : (runtime ?? []),
    )
  }

  #contacts(): Multiaddr[] {
    const running = this.inhabitants.flatMap(({ runtime }) => runtime ?? [])
    return running.slice(0, CONTACTS).flatMap(({ network }) => network.node.getMultiaddrs())
  }
}
