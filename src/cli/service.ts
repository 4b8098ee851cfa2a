// What a process needs that runs for months, under nohup, systemd or a container.
import { onAbort } from '../base/signals.ts'
import { dashboardLink, type Endpoint } from '../gateway/endpoint.ts'

const STOP_DEADLINE_MS = 30_000

/** If `stopping` is given, the process ends soon after it fires, whatever still waits. */
export function becomeService(stopping?: AbortSignal): void {
  process.umask(0o077)
  // Output that is closed, or lies on a full disk, is no reason to stop.
  for (const output of [process.stdout, process.stderr])
    output.removeAllListeners('error').on('error', ignore)
  // Log rotation sends these. The first would open Node's debugger to every local user, and the second kill.
  if (process.platform !== 'win32') for (const name of ['SIGUSR1', 'SIGUSR2']) process.on(name, ignore)
  onAbort(stopping, () => setTimeout(giveUp, STOP_DEADLINE_MS).unref())
}

/** Output that is no terminal is a log, which others may read. */
export function shownDashboardLink(endpoint: Pick<Endpoint, 'api' | 'token'>): string {
  return process.stdout.isTTY ? dashboardLink(endpoint) : '`holdfast dashboard` prints its link'
}

function giveUp(): void {
  console.error(
    `holdfast: not stopped after ${STOP_DEADLINE_MS / 1000} s, so it ends now; nothing that was acknowledged is lost`,
  )
  process.exit(1)
}

function ignore(): undefined {
  return undefined
}
