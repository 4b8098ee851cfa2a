import { existsSync } from 'node:fs'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join as joinPath } from 'node:path'
import { pino } from 'pino'
import { equalBytes } from '../base/bytes.ts'
import { Changes } from '../base/changes.ts'
import { type Clock, systemClock } from '../base/clock.ts'
import { ensure, hasCode } from '../base/errors.ts'
import { sum } from '../base/lists.ts'
import { checked } from '../base/options.ts'
import { abortable, atMost, scoped } from '../base/signals.ts'
import { Tasks } from '../base/tasks.ts'
import { Signer } from '../crypto/signatures.ts'
import { HaltMonitor } from '../ledger/halt-monitor.ts'
import { Ledger } from '../ledger/ledger.ts'
import { networkIdOf } from '../ledger/rules/genesis.ts'
import type { Repair, ServiceContext, Settling } from '../ledger/service.ts'
import { parseAddress } from '../net/addresses.ts'
import type { Interceptor } from '../net/method.ts'
import type { NodeOptions } from '../net/node.ts'
import { DataFolder } from '../store/folder.ts'
import { noteHolder } from '../store/holder.ts'
import { needsRepair } from '../store/index-check.ts'
import { serveRoom } from '../upload/room.ts'
import { FolderMonitor } from './folder-monitor.ts'
import { Handover } from './handover.ts'
import { confirmIdentity, ensureIdentity, readIdentity, recordIdentity, RESTORE_ADVICE } from './identity.ts'
import { parseInvite } from './invite.ts'
import { fetchGenesis, startNetwork, usualListen } from './joining.ts'
import { PeerOptions, type Role } from './options.ts'
import { readRecord, RECORD } from './record.ts'
import { LEDGER_MODULES, type Services, wireServices } from './services/all.ts'
import { choicesOf, readSettings, saveSettings } from './settings.ts'
import { logWarnings } from './warnings.ts'

/** What the faces decide for a peer, and apps do not. */
export interface Surroundings {
  interceptor?: Interceptor
  wrapTransport?: NodeOptions['wrapTransport']
  clock?: Clock
  /** Of a folder that joins now and is given none: `client` by default. */
  firstRole?: Role
  /** A storage peer registers only once this resolves, so that many can share a block. */
  cue?: Promise<void>
  /** Gives the start up, which may take long on a slow line. */
  signal?: AbortSignal
}

/** A running peer's parts, which the faces may use and apps do not see. */
export interface Runtime extends ServiceContext, Services {
  readonly role: Role
  readonly folder: DataFolder
  readonly handover: Handover
  readonly monitor: FolderMonitor
  readonly haltMonitor: HaltMonitor
  /** One round of every service's upkeep, now. */
  settle(signal?: AbortSignal): Promise<Settling>
  stop(): Promise<void>
}

type OnStop = (step: () => Promise<unknown>) => void

const REGISTRATION_WAIT_MS = 15_000
const NEEDS_NETWORK = 'give an invite to join one, or found one with `holdfast init`'

export async function startRuntime(options: PeerOptions, surroundings: Surroundings = {}): Promise<Runtime> {
  const steps: (() => Promise<unknown>)[] = []
  const undoAll = async (): Promise<void> => {
    try {
      await steps.pop()?.()
    } finally {
      // A step that fails must not leave the folder locked.
      if (steps.length > 0) await undoAll()
    }
  }
  let stopping: Promise<void> | undefined
  const stop = (): Promise<void> => (stopping ??= undoAll())
  try {
    const runtime = { ...(await assemble(options, surroundings, (step) => steps.push(step))), stop }
    logWarnings(runtime)
    return runtime
  } catch (error) {
    await stop()
    throw hasCode(error, 'DAMAGED') ? needsRepair(error.message) : error
  }
}

async function assemble(
  options: PeerOptions,
  surroundings: Surroundings,
  onStop: OnStop,
): Promise<Omit<Runtime, 'stop'>> {
  const { interceptor, wrapTransport, clock = systemClock, firstRole = 'client', cue, signal } = surroundings
  const {
    join,
    dir,
    logger,
    role,
    listen: chosenListen,
    datastore,
    upload,
    ...chosen
  } = checked(PeerOptions, options, 'option')
  const log = logger ?? pino({ level: 'silent' })
  const invite = join === undefined ? undefined : parseInvite(join)
  const unjoined = `${describeUnjoined(dir)} belongs to no network; ${NEEDS_NETWORK}`
  const exists = dir !== undefined && (await DataFolder.check(dir))
  ensure(invite !== undefined || exists, 'INVALID_INPUT', unjoined)

  const savedKeys = exists ? await readIdentity(dir) : undefined
  const keyless = `${dir ?? ''} has lost its identity.key; ${RESTORE_ADVICE}`
  // Before the index is opened, which writes to it.
  ensure(savedKeys !== undefined || invite !== undefined, 'INVALID_DIR', keyless)

  const folder = await openFolder(dir, onStop)
  const saved = readSettings(folder)
  // Release 0.1.0 neither counted its writes nor kept a record.
  if (folder.database.writes > 0 && (await readRecord(folder.path)) === undefined) folder.renewed.push(RECORD)
  const choices = choicesOf(chosen, saved)
  const tuning = { ...choices, libp2p: { ...(datastore && { datastore }), ...chosen.libp2p } }
  await folder.pieces.quota.setCapacity(choices.capacity ?? Infinity)
  const isNew = saved.genesis.length === 0
  const networkId = isNew ? invite?.networkId : networkIdOf(saved.genesis)
  ensure(networkId !== undefined, 'INVALID_INPUT', unjoined)
  const agrees = equalBytes(networkId, invite?.networkId ?? networkId)
  ensure(
    agrees,
    'INVALID_DIR',
    `${folder.path} belongs to another network than the invite; choose another folder`,
  )
  const keys = isNew ? await ensureIdentity(folder.path) : savedKeys
  ensure(keys !== undefined, 'INVALID_DIR', keyless)
  if (isNew) await recordIdentity(folder.path, keys)

  const stores = role === undefined && !isNew ? saved.stores : (role ?? firstRole) === 'storage'
  const bootstrap = invite?.addresses ?? saved.bootstrap.map(parseAddress)
  const listen = chosenListen ?? (stores ? usualListen(saved, bootstrap, tuning) : [])
  ensure(!stores || listen.length > 0, 'INVALID_INPUT', 'A storage peer needs an address to listen on')
  const { network, bound } = await startNetwork(
    { ...tuning, keys, networkId, bootstrap, log, interceptor, wrapTransport },
    listen,
    saved,
  )
  const tasks = new Tasks(log)
  // Together, since each waits for requests that the other ends.
  onStop(() => Promise.all([tasks.stop(), network.stop()]))

  const genesisBytes = isNew
    ? await abortable(fetchGenesis(network, networkId, bootstrap), signal)
    : saved.genesis
  await saveSettings(folder, {
    genesis: genesisBytes,
    bootstrap: bootstrap.map(String),
    stores,
    // A spell as a client does not make it forget its ports.
    ...(listen.length > 0 && { listen, bound }),
    choices,
  })
  const { database, pieces } = folder
  const signer = new Signer(keys, networkId)
  const ledger = new Ledger({
    genesisBytes,
    modules: LEDGER_MODULES,
    stores,
    database,
    network,
    signer,
    clock,
    tasks,
    log,
  })
  const context = {
    repairs: new Changes<Repair>(),
    ledger,
    network,
    database,
    pieces,
    signer,
    clock,
    tasks,
    log,
  }
  pieces.isLedgerSure = () => ledger.recovery.isComplete
  await confirmIdentity(folder.path, context)
  const monitor = new FolderMonitor(context, folder)
  const services = wireServices(context, stores, upload)
  const handover = new Handover(context, folder, services.keepers)
  // First, or a peer that is leaving might register again.
  handover.start()
  await ledger.start()
  const haltMonitor = new HaltMonitor(context)
  await haltMonitor.start()
  for (const keeper of services.keepers) await keeper.start()
  await services.uploadRelay?.start()
  if (stores) await serveRoom(context)
  monitor.start(stores)
  if (stores) {
    tasks.spawn('waiting to register', async (stopping) => {
      if (cue !== undefined) await abortable(cue, stopping)
      ledger.membership.start()
    })
  }
  if (isNew) await abortable(becomeKnown(context, stores && cue === undefined), signal)

  const settle = (signal?: AbortSignal): Promise<Settling> =>
    scoped([signal, tasks.signal], (inner) => settleAll(context, services, inner))
  return {
    ...context,
    ...services,
    role: stores ? 'storage' : 'client',
    folder,
    handover,
    monitor,
    haltMonitor,
    settle,
  }
}

function describeUnjoined(dir: string | undefined): string {
  if (dir === undefined) return 'This peer'
  return `${dir} ${existsSync(dir) ? "holds no peer's data" : 'does not exist'} (is its disk mounted?), and so`
}

async function openFolder(dir: string | undefined, onStop: OnStop): Promise<DataFolder> {
  const path = dir ?? (await mkdtemp(joinPath(tmpdir(), 'holdfast-')))
  if (dir === undefined) onStop(() => rm(path, { recursive: true, force: true }))
  const folder = await DataFolder.open(path)
  onStop(() => folder.close())
  onStop(await noteHolder(folder.path))
  return folder
}

/** A newcomer catches up, and registers if the ledger takes writes; if not, it goes on trying later. */
async function becomeKnown({ ledger, network, tasks }: ServiceContext, registers: boolean): Promise<void> {
  const { answering, quorum } = await network.line.during(tasks.signal, () => ledger.refresh())
  if (!registers || answering < quorum || ledger.membership.lacksDeposit) return
  await atMost(REGISTRATION_WAIT_MS, tasks.signal, (signal) =>
    ledger.updates.until(() => ledger.membership.isRegistered, signal),
  )
}

async function settleAll(
  { ledger, pieces }: ServiceContext,
  { keepers }: Services,
  signal: AbortSignal,
): Promise<Settling> {
  await ledger.refresh(signal)
  const rounds = await Promise.all(keepers.map((keeper) => keeper.settle(signal)))
  await pieces.sweep()
  return {
    changed: sum(rounds.map(({ changed }) => changed)),
    failed: sum(rounds.map(({ failed }) => failed)),
  }
}
