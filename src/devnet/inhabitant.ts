import { z } from 'zod'
import { toHex } from '../base/bytes.ts'
import { type Deferred, deferred } from '../base/deferred.ts'
import { ensure, present } from '../base/errors.ts'
import { checked } from '../base/options.ts'
import { scoped } from '../base/signals.ts'
import type { Logger } from '../base/tasks.ts'
import { keyOf } from '../net/peer-ids.ts'
import { type Peer, peerOf } from '../peer/peer.ts'
import { type Runtime, startRuntime } from '../peer/runtime.ts'
import { DataFolder } from '../store/folder.ts'
import { Conduct } from './conduct.ts'
import { Damage, damagePieces, wipe } from './damage.ts'
import { type Misbehaviour, MISBEHAVIOURS } from './faults/fault.ts'
import type { Layout } from './layout.ts'
import { EmulatedLine } from './line/emulated-line.ts'

const READY_DEADLINE = { ms: 300_000, while: "waiting for a devnet's peers to register" }

/** One peer of a devnet, through all its stops and starts. */
export class Inhabitant {
  readonly index: number
  readonly key: Uint8Array
  readonly conduct = new Conduct()
  readonly line = new EmulatedLine()
  /** For its next start. After that its folder remembers it. */
  capacity: number | undefined
  /** Set while it runs. */
  runtime: Runtime | undefined
  readonly #layout: Layout
  readonly #log: Logger | undefined
  #peer: Peer | undefined
  #cue: Deferred<void> | undefined

  constructor(layout: Layout, index: number, logger: Logger | undefined) {
    this.index = index
    this.key = layout.keysOf(index).publicKey
    this.#layout = layout
    this.#log = logger?.child({ peer: index })
  }

  /** Of its latest run. */
  get peer(): Peer {
    return present(this.#peer)
  }

  get running(): Runtime {
    ensure(this.runtime !== undefined, 'INVALID_INPUT', `Peer ${this.index} is stopped`)
    return this.runtime
  }

  get addresses(): string[] {
    return this.runtime?.network.node.getMultiaddrs().map(String) ?? []
  }

  /** `contacts` are the addresses of peers that run already. Resolves to its own. `registered()` is its cue to register. */
  async start(contacts: string[], awaitsCue = false): Promise<string[]> {
    if (this.runtime !== undefined) return this.addresses
    const options = {
      dir: this.#layout.dirOf(this.index),
      join: contacts.length > 0 ? this.#layout.inviteTo(contacts) : undefined,
      role: 'storage',
      capacity: this.capacity,
      logger: this.#log,
    } as const
    this.#cue = awaitsCue ? deferred() : undefined
    const runtime = await startRuntime(options, {
      interceptor: this.conduct,
      wrapTransport: this.line.wrapTransport,
      cue: this.#cue?.promise,
    })
    this.capacity = undefined
    const stop = (): Promise<void> => {
      if (this.runtime === watched) this.runtime = undefined
      return runtime.stop()
    }
    const watched = (this.runtime = { ...runtime, stop })
    this.#peer = peerOf(watched)
    await this.conduct.adopt(this.conduct.behaviour, watched)
    return this.addresses
  }

  /** Resolves once the ledger lists its addresses, or shows that it has left. */
  async registered(): Promise<void> {
    this.#cue?.resolve()
    const { ledger, tasks } = this.running
    await scoped(
      [tasks.signal],
      (signal) =>
        ledger.updates.until(() => ledger.membership.isRegistered || ledger.membership.hasLeft, signal),
      READY_DEADLINE,
    )
  }

  async stop(): Promise<void> {
    await this.runtime?.stop()
  }

  /** It must be stopped. */
  wipe(): Promise<void> {
    return this.withFolder(wipe)
  }

  async damage(damage: Damage, seed: string): Promise<number> {
    const chosen = checked(Damage, damage, 'option')
    return this.withFolder(({ pieces }) => damagePieces(pieces, chosen, seed))
  }

  async misbehave(behaviour: Misbehaviour): Promise<void> {
    await this.conduct.adopt(checked(z.enum(MISBEHAVIOURS), behaviour, 'behaviour'), this.runtime)
  }

  /** Cuts it off from the other sides. Peers from outside the devnet, and those added later, are on none. */
  divide(sides: ReadonlyMap<string, number>): void {
    const own = sides.get(toHex(this.key))
    this.conduct.allowsPeer = (peer) => own === undefined || (sides.get(toHex(peer)) ?? own) === own
    for (const connection of this.runtime?.network.node.getConnections() ?? []) {
      const key = keyOf(connection.remotePeer)
      if (key !== undefined && !this.conduct.allowsPeer(key))
        connection.abort(new Error('The devnet is partitioned'))
    }
  }

  /** Lends its data folder, whether it runs or not. */
  async withFolder<T>(work: (folder: DataFolder) => Promise<T>): Promise<T> {
    if (this.runtime !== undefined) return work(this.runtime.folder)
    const folder = await DataFolder.open(this.#layout.dirOf(this.index))
    return work(folder).finally(() => folder.close())
  }
}
