import { randomUUID } from 'node:crypto'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { multiaddr } from '@multiformats/multiaddr'
import { z } from 'zod'
import { fromHex, toHex, utf8 } from '../base/bytes.ts'
import { ensure, HoldfastError } from '../base/errors.ts'
import { Limiter } from '../base/limiter.ts'
import { range } from '../base/lists.ts'
import { forEachAhead } from '../base/pipeline.ts'
import { hashFor } from '../crypto/hash.ts'
import { type KeyPair, keyPairFromSeed } from '../crypto/keys.ts'
import { decodeGenesis, encodeGenesis, networkIdOf, type NetworkRules } from '../ledger/rules/genesis.ts'
import { localAddress } from '../net/addresses.ts'
import { FOUNDER_STAKE, provisionFounder } from '../peer/founding.ts'
import { ensureIdentity } from '../peer/identity.ts'
import { formatInvite } from '../peer/invite.ts'
import { makeFolder, readTextIfPresent, replaceFile } from '../store/disk.ts'
import { DataFolder } from '../store/folder.ts'
import { type DevnetOptions, MAX_PEERS } from './options.ts'

const FILE = 'devnet.json'
const Plan = z.object({
  format: z.literal(1),
  seed: z.string(),
  transport: z.enum(['tcp', 'quic', 'memory']),
  peers: z.int(),
  committee: z.int(),
  /** In hex. */
  genesis: z.string(),
  /** Whether every founder's folder has been made. */
  complete: z.boolean(),
})
type Plan = z.infer<typeof Plan>
type Founding = Omit<DevnetOptions, 'dir' | 'logger'>

/** Quick and generous, unlike a real network's. */
const DEVNET_RULES: Partial<NetworkRules> = { challengeMs: 3000, workBits: 4, starterAllowance: 10 ** 9 }
const PEER_BALANCE = 1_000_000
const TREASURY_BALANCE = 10 ** 15

/** A devnet's folder: its plan, a data folder for each peer, and one for the account that funds newcomers. */
export class Layout {
  readonly dir: string
  readonly plan: Plan
  readonly networkId: Uint8Array
  readonly #additions = new Limiter(1, MAX_PEERS)

  private constructor(dir: string, plan: Plan) {
    this.dir = dir
    this.plan = plan
    this.networkId = networkIdOf(fromHex(plan.genesis))
  }

  /** Resumes the devnet in `dir`, or founds one there. */
  static async open(dir: string, options: Founding): Promise<Layout> {
    const saved = await readPlan(dir)
    if (saved?.complete) {
      ensureAgrees(dir, saved, options)
      return new Layout(dir, saved)
    }
    ensure(
      !DataFolder.existsAt(dir),
      'INVALID_DIR',
      `${dir} is a peer's folder; choose another one for a devnet`,
    )
    const layout = new Layout(dir, draftPlan(options))
    // Only a founding that was cut short leaves a plan that is not complete.
    if (saved !== undefined)
      for (const path of [join(dir, 'peers'), layout.treasuryDir])
        await rm(path, { recursive: true, force: true })
    await layout.#found()
    return layout
  }

  get treasuryDir(): string {
    return join(this.dir, 'treasury')
  }

  dirOf(index: number): string {
    return join(this.dir, 'peers', String(index))
  }

  keysOf(index: number): KeyPair {
    return keysFor(this.plan.seed, index)
  }

  inviteTo(contacts: readonly string[]): string {
    return formatInvite({
      networkId: this.networkId,
      addresses: contacts.map((address) => multiaddr(address)),
    })
  }

  /** Makes the folder of one more peer, and resolves to its index. */
  addPeer(): Promise<number> {
    return this.#additions.run(async () => {
      const index = this.plan.peers
      ensure(index < MAX_PEERS, 'INVALID_INPUT', `A devnet has at most ${MAX_PEERS} peers`)
      const folder = await DataFolder.open(this.dirOf(index))
      await ensureIdentity(folder.path, this.keysOf(index)).finally(() => folder.close())
      this.plan.peers++
      await this.save()
      return index
    })
  }

  /** The credits that a newcomer needs to register and to stake so much, with some to spare. */
  fundsFor(stake: number): number {
    const needed = stake + decodeGenesis(fromHex(this.plan.genesis)).deposit
    return needed > 0 ? needed + PEER_BALANCE : 0
  }

  save(): Promise<void> {
    return replaceFile(join(this.dir, FILE), utf8(`${JSON.stringify(this.plan, null, 2)}\n`))
  }

  async #found(): Promise<void> {
    const { seed, peers, transport } = this.plan
    const genesis = fromHex(this.plan.genesis)
    await makeFolder(this.dir)
    await this.save()
    await provisionFounder(this.treasuryDir, keysFor(seed, 'treasury'), genesis, [])
    await forEachAhead(range(peers), 8, (index) =>
      provisionFounder(this.dirOf(index), this.keysOf(index), genesis, [localAddress(transport)]),
    )
    this.plan.complete = true
    await this.save()
  }
}

/** What a devnet was founded with cannot change, so an option that says otherwise is a mistake. */
function ensureAgrees(dir: string, plan: Plan, { peers, seed, ...rest }: Founding): void {
  const genesis = decodeGenesis(fromHex(plan.genesis))
  const founded: Record<string, unknown> = { ...genesis, ...plan }
  // The same command resumes a devnet that has grown. The treasury is a founder too.
  const isSizeKnown = peers === undefined || peers >= genesis.founders.length - 1
  const given = { ...rest, seed: seed?.toString(), peers: isSizeKnown ? undefined : peers }
  for (const [name, value] of Object.entries<unknown>(given))
    ensure(
      value === undefined || value === founded[name],
      'INVALID_INPUT',
      `The devnet in ${dir} has ${name} ${String(founded[name])}; choose another folder for another one`,
    )
}

function keysFor(seed: string, who: number | 'treasury'): KeyPair {
  return keyPairFromSeed(hashFor('devnet-key', utf8(`${seed}/${who}`)))
}

function draftPlan(options: Founding): Plan {
  const {
    peers = 10,
    committee = Math.min(peers, 10),
    transport = 'tcp',
    seed = randomUUID(),
    ...rules
  } = options
  ensure(committee <= peers, 'INVALID_INPUT', `A committee of ${committee} needs as many peers, not ${peers}`)
  const founders = range(peers).map((index) => ({
    key: keysFor(String(seed), index).publicKey,
    stake: index < committee ? FOUNDER_STAKE : 0,
    balance: PEER_BALANCE,
    stores: true,
  }))
  const treasury = {
    key: keysFor(String(seed), 'treasury').publicKey,
    stake: 0,
    balance: TREASURY_BALANCE,
    stores: false,
  }
  const given = Object.entries<unknown>(rules).filter(([, value]) => value !== undefined)
  const genesis = encodeGenesis(
    [...founders, treasury],
    { ...DEVNET_RULES, ...Object.fromEntries(given) },
    Date.now(),
  )
  return {
    format: 1,
    seed: String(seed),
    transport,
    peers,
    committee,
    genesis: toHex(genesis),
    complete: false,
  }
}

async function readPlan(dir: string): Promise<Plan | undefined> {
  try {
    const text = await readTextIfPresent(join(dir, FILE))
    return text === undefined ? undefined : Plan.parse(JSON.parse(text))
  } catch (cause) {
    throw new HoldfastError(
      'INVALID_DIR',
      `${join(dir, FILE)} is unreadable or of a newer format; choose another folder`,
      { cause },
    )
  }
}
