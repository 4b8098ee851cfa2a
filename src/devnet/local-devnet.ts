import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { present } from '../base/errors.ts'
import { checked } from '../base/options.ts'
import type { Peer } from '../peer/peer.ts'
import type { Devnet } from './devnet.ts'
import { Fleet } from './fleet.ts'
import { LocalHost } from './host.ts'
import type { Inhabitant } from './inhabitant.ts'
import { Layout } from './layout.ts'
import { DevnetOptions } from './options.ts'

/** A devnet in this process, whose peers are therefore at hand. */
export class LocalDevnet extends Fleet implements Devnet {
  readonly peers: readonly Peer[]
  readonly inhabitants: readonly Inhabitant[]
  readonly #isTemporary: boolean

  private constructor(layout: Layout, host: LocalHost, isTemporary: boolean) {
    super(layout, 1, () => host)
    this.peers = host.peers
    this.inhabitants = host.inhabitants
    this.#isTemporary = isTemporary
  }

  static async start(options: DevnetOptions = {}): Promise<LocalDevnet> {
    const { dir, logger, ...plan } = checked(DevnetOptions, options, 'option')
    const path = dir ?? (await mkdtemp(join(tmpdir(), 'holdfast-devnet-')))
    let devnet: LocalDevnet | undefined
    try {
      const layout = await Layout.open(path, plan)
      devnet = new LocalDevnet(layout, new LocalHost(layout, logger), dir === undefined)
      await devnet.startAll(plan.peers ?? 0)
      await devnet.refresh()
      return devnet
    } catch (error) {
      await devnet?.stop()
      if (dir === undefined) await rm(path, { recursive: true, force: true })
      throw error
    }
  }

  at(index: number): Inhabitant {
    this.ensureHas(index)
    return present(this.inhabitants[index])
  }

  override async stop(): Promise<void> {
    await super.stop()
    if (this.#isTemporary) await rm(this.layout.dir, { recursive: true, force: true })
  }
}
