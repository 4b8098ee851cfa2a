import type { Multiaddr } from '@multiformats/multiaddr'
import { ensure, present } from '../base/errors.ts'
import { scoped } from '../base/signals.ts'
import type { Logger } from '../base/tasks.ts'
import { formatInvite } from '../peer/invite.ts'
import { type Peer, peerOf } from '../peer/peer.ts'
import { type Runtime, startRuntime } from '../peer/runtime.ts'
import { DataFolder } from '../store/folder.ts'
import { Conduct } from './conduct.ts'
import type { Layout } from './layout.ts'

const READY_DEADLINE = { ms: 300_000, while: "waiting for a devnet's peers to register" }

/** One peer of a devnet, through all its stops and starts. */
export class Inhabitant {
  readonly index: number
  readonly key: Uint8Array
  readonly conduct = new Conduct()
  capacity: number | undefined
  /** Set while it runs. */
  runtime: Runtime | undefined
  readonly #layout: Layout
  readonly #log: Logger | undefined
  #peer: Peer | undefined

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

  /** `contacts` are the addresses of peers that run already. */
  async start(contacts: Multiaddr[]): Promise<void> {
    if (this.runtime !== undefined) return
    const { networkId } = this.#layout
    const join = contacts.length > 0 ? formatInvite({ networkId, addresses: contacts }) : undefined
    const options = {
      dir: this.#layout.dirOf(this.index),
      join,
      role: 'storage',
      capacity: this.capacity,
      logger: this.#log,
    } as const
    const runtime = await startRuntime(options, { interceptor: this.conduct })
    const stop = (): Promise<void> => {
      if (this.runtime === watched) this.runtime = undefined
      return runtime.stop()
    }
    const watched = (this.runtime = { ...runtime, stop })
    this.#peer = peerOf(watched)
    await this.conduct.adopt(this.conduct.behaviour, watched)
  }

  /** Resolves once the ledger lists its addresses. */
  async registered(): Promise<void> {
    const { ledger, tasks } = this.running
    await scoped(
      [tasks.signal],
      (signal) => ledger.updates.until(() => ledger.membership.isRegistered, signal),
      READY_DEADLINE,
    )
  }

  async stop(): Promise<void> {
    await this.runtime?.stop()
  }

  /** Lends its data folder, whether it runs or not. */
  async withFolder<T>(work: (folder: DataFolder) => Promise<T>): Promise<T> {
    if (this.runtime !== undefined) return work(this.runtime.folder)
    const folder = await DataFolder.open(this.#layout.dirOf(this.index))
    return work(folder).finally(() => folder.close())
  }
}
