import { ensure, present } from '../../base/errors.ts'
import { Limiter } from '../../base/limiter.ts'
import { checked } from '../../base/options.ts'
import { Tasks } from '../../base/tasks.ts'
import { Fleet } from '../../devnet/fleet.ts'
import { Layout } from '../../devnet/layout.ts'
import { ensureCarriesLines, type LineSpec } from '../../devnet/line/spec.ts'
import { DevnetOptions } from '../../devnet/options.ts'
import { readEndpoint } from '../../gateway/endpoint.ts'
import type { TransportName } from '../../net/addresses.ts'
import type { ApiFlags } from '../api-flags.ts'
import { exitSoon, untilAborted } from '../ending.ts'
import type { Invocation } from '../invocation.ts'
import { stderrLogger } from '../logger.ts'
import { shownDashboardLink } from '../service.ts'
import { formatTable } from '../text.ts'
import { ChildHost } from './child-host.ts'
import { serveControl } from './control.ts'
import { formatLine } from './lines.ts'
import { ServingHost } from './serving-host.ts'
import { formatSummary } from './summary.ts'

export interface DevnetFlags extends ApiFlags {
  peers?: number
  committee?: number
  shards?: number
  transport?: TransportName
  processes?: number | true
  epoch?: number
  seed?: string
  churn?: number
  line?: LineSpec
}

const MAX_WAITING_ORDERS = 64
const SUMMARY_MS = { terminal: 1000, log: 10_000 }
const CLEAR_REST = '\u001b[K'

export async function runDevnet(invocation: Invocation, flags: DevnetFlags): Promise<void> {
  const {
    processes = 1,
    apiPort,
    apiHost,
    apiName,
    openPublisher = true,
    epoch,
    churn,
    line,
    ...options
  } = flags
  const { dir, signal } = invocation
  const ensureSuits = (transport: TransportName | undefined): void => {
    if (line !== undefined) ensureCarriesLines(transport)
    ensure(
      processes === 1 || transport !== 'memory',
      'INVALID_INPUT',
      'The memory transport cannot span processes; use tcp or quic',
    )
  }
  ensureSuits(options.transport)
  const layout = await Layout.open(dir, checked(DevnetOptions, { ...options, epochMs: epoch }, 'option'))
  const { transport } = layout.plan
  const peers = Math.max(layout.plan.peers, options.peers ?? 0)
  ensureSuits(transport)

  const count = Math.min(peers, processes === true ? peers : processes)
  const apiFlags = { apiPort, apiHost, apiName, openPublisher }
  const fleet = new Fleet(layout, count, () =>
    count === 1 ? new ServingHost(layout, apiFlags) : new ChildHost(layout.dir, apiFlags),
  )
  const turns = new Limiter(1, MAX_WAITING_ORDERS)
  const tasks = new Tasks(stderrLogger('warn'))
  let stopControl
  try {
    if (!invocation.json) console.error(`Starting ${peers} peers...`)
    await fleet.startAll(peers, signal)
    // Only now, so that a slow devnet starts as soon as a fast one.
    if (line !== undefined) await fleet.setAllLines(line)
    const { api, token } = present(await readEndpoint(layout.dirOf(0)))
    const { invite, pids } = fleet
    stopControl = await serveControl(fleet, turns, dir)
    invocation.print(
      { event: 'ready', api, token, invite, pids },
      formatTable([
        ['Peers', `${peers} over ${transport}, in ${count} process(es)`],
        ...(line === undefined ? [] : [['Lines', `${formatLine(line)}, for each peer`]]),
        ['Folder', dir],
        // Every peer's key follows from it.
        ['Seed', process.stdout.isTTY ? layout.plan.seed : 'in devnet.json'],
        ['HTTP', api],
        ['Dashboard', shownDashboardLink({ api, token })],
        ['Invite', invite],
      ]),
    )
    if (!invocation.json) showSummary(fleet, tasks)
    if (churn !== undefined)
      tasks.every(churn, 'churn', async () => {
        const step = await turns.run(() => fleet.churn())
        if (step !== undefined)
          invocation.print(
            { event: 'churn', ...step },
            `Churn: ${step.action} peer ${step.index}${process.stdout.isTTY ? CLEAR_REST : ''}`,
          )
      })
    await untilAborted(signal)
  } finally {
    await Promise.all([tasks.stop(), stopControl?.()])
    await fleet.stop()
    exitSoon()
  }
}

/** On a terminal it rewrites one line; in a log it adds one now and then, if anything has changed. */
function showSummary(fleet: Fleet, tasks: Tasks): void {
  const { isTTY } = process.stderr
  let shown = ''
  tasks.every(isTTY ? SUMMARY_MS.terminal : SUMMARY_MS.log, 'the summary', async () => {
    const line = formatSummary(await fleet.summary())
    if (isTTY)
      process.stderr.write(`${line.slice(0, (process.stderr.columns || Infinity) - 1)}${CLEAR_REST}\r`)
    else if (line !== shown) console.error(line)
    shown = line
  })
}
