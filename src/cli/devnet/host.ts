import { fromHex, toHex } from '../../base/bytes.ts'
import type { Damage } from '../../devnet/damage.ts'
import type { Misbehaviour } from '../../devnet/faults/fault.ts'
import { Inhabitant, liveAmong } from '../../devnet/inhabitant.ts'
import type { Layout } from '../../devnet/layout.ts'
import { advanceEpoch, refreshAll, settleAll } from '../../devnet/rounds.ts'
import type { Endpoint } from '../../gateway/endpoint.ts'
import type { Gateway } from '../../gateway/gateway.ts'
import type { ApiFlags } from '../api-flags.ts'
import { stderrLogger } from '../logger.ts'
import { serveApi } from '../serve.ts'

export interface StartOrder {
  index: number
  /** The addresses of peers that run already. */
  contacts: string[]
  awaitsCue?: boolean
  /** Without them, the peer serves no HTTP. */
  apiFlags?: ApiFlags
  capacity?: number
}

export interface Started {
  addresses: string[]
  pid: number
  endpoint?: Endpoint
}

/** One peer's numbers, or none if it is stopped. */
export interface Sighting {
  index: number
  behaviour: Misbehaviour
  running?: { height: number; epoch: number; bytes: number; pieces: number; committee: [string, number][] }
}

/** The peers of a devnet that run in this process. What its methods take and give can cross to another. */
export class LocalHost {
  readonly #layout: Layout
  readonly #logger = stderrLogger('warn')
  readonly #inhabitants = new Map<number, Inhabitant>()
  readonly #gateways = new Map<number, Gateway>()

  constructor(layout: Layout) {
    this.#layout = layout
  }

  async start({ index, contacts, awaitsCue, apiFlags, capacity }: StartOrder): Promise<Started> {
    const inhabitant = this.#at(index)
    inhabitant.capacity = capacity
    const addresses = await inhabitant.start(contacts, awaitsCue)
    if (apiFlags !== undefined && !this.#gateways.has(index))
      this.#gateways.set(index, await serveApi(inhabitant.running, apiFlags))
    const gateway = this.#gateways.get(index)
    return {
      addresses,
      pid: process.pid,
      endpoint: gateway && { api: gateway.api, token: gateway.token, pid: gateway.pid },
    }
  }

  async catchUp(index: number): Promise<void> {
    await this.#at(index).running.ledger.refresh()
  }

  registered(index: number): Promise<void> {
    return this.#at(index).registered()
  }

  stake(index: number, amount: number): Promise<void> {
    return this.#at(index).peer.stake(amount)
  }

  async stopPeer(index: number): Promise<void> {
    const gateway = this.#gateways.get(index)
    this.#gateways.delete(index)
    await gateway?.stop()
    await this.#at(index).stop()
  }

  async wipe(index: number): Promise<void> {
    await this.stopPeer(index)
    await this.#at(index).wipe()
  }

  damage(index: number, damage: Damage, seed: string): Promise<number> {
    return this.#at(index).damage(damage, seed)
  }

  misbehave(index: number, behaviour: Misbehaviour): Promise<void> {
    return this.#at(index).misbehave(behaviour)
  }

  /** `key` is in hex. */
  pardon(key: string): void {
    for (const { runtime } of this.#inhabitants.values()) runtime?.network.reputation.pardon(fromHex(key))
  }

  divide(sides: [key: string, side: number][]): void {
    const byKey = new Map(sides)
    for (const inhabitant of this.#inhabitants.values()) inhabitant.divide(byKey)
  }

  refresh(): Promise<void> {
    return refreshAll(liveAmong(this.#inhabitants.values()))
  }

  endEpoch(epoch: number): Promise<void> {
    return advanceEpoch(liveAmong(this.#inhabitants.values()), epoch)
  }

  settle(): Promise<void> {
    return settleAll(liveAmong(this.#inhabitants.values()))
  }

  sightings(): Sighting[] {
    return [...this.#inhabitants.values()].map(({ index, conduct: { behaviour }, runtime }) => {
      if (runtime === undefined) return { index, behaviour }
      const { ledger, pieces } = runtime
      const { bytes, count } = pieces.usage
      const committee = ledger.committee.record.members.map(({ key, shards }): [string, number] => [
        toHex(key),
        shards.length,
      ])
      return {
        index,
        behaviour,
        running: { height: ledger.height, epoch: ledger.epoch.number, bytes, pieces: count, committee },
      }
    })
  }

  async stop(): Promise<void> {
    await Promise.all([...this.#inhabitants.keys()].map((index) => this.stopPeer(index)))
  }

  #at(index: number): Inhabitant {
    const inhabitant = this.#inhabitants.get(index) ?? new Inhabitant(this.#layout, index, this.#logger)
    this.#inhabitants.set(index, inhabitant)
    return inhabitant
  }
}

export type Action = keyof LocalHost
export type Outcome<Name extends Action> = Promise<Awaited<ReturnType<LocalHost[Name]>>>

/** A `LocalHost`, in this process or another. */
export interface Host {
  readonly isAlive: boolean
  order<Name extends Action>(action: Name, ...args: Parameters<LocalHost[Name]>): Outcome<Name>
  stop(): Promise<void>
}

export function hostHere(layout: Layout): Host {
  const host = new LocalHost(layout)
  return {
    isAlive: true,
    order: async (action, ...args): Outcome<typeof action> =>
      (await Reflect.apply(host[action], host, args)) as never,
    stop: () => host.stop(),
  }
}
