import type { Progress } from '../files/ranges.ts'
import { formatBytes, formatDuration } from './text.ts'

const REDRAW_MS = 100
const RATE_WINDOW_MS = 5000
const MAX_BAR_WIDTH = 30
const CLEAR_LINE = '\r\u001b[K'

export function progressLine({ done, total }: Progress, perSecond: number, columns: number): string {
  const rate = `${formatBytes(Math.round(perSecond))}/s`
  if (total === undefined) return `${formatBytes(done)}  ${rate}`
  const share = total === 0 ? 1 : Math.min(1, done / total)
  const left =
    share === 1
      ? 'finishing'
      : perSecond > 0
        ? `${formatDuration(((total - done) / perSecond) * 1000)} left`
        : ''
  const text =
    `${Math.floor(100 * share)}%`.padStart(4) +
    `  ${formatBytes(done)} of ${formatBytes(total)}  ${rate}  ${left}`
  const width = Math.max(0, Math.min(MAX_BAR_WIDTH, columns - 62))
  return `${'█'.repeat(Math.round(share * width)).padEnd(width, '░')} ${text}`.slice(0, columns - 1)
}

/** Draws a bar on standard error while `work` runs, but only on a terminal. */
export async function withProgress<T>(
  isWanted: boolean,
  work: (onProgress: (progress: Progress) => void) => Promise<T>,
): Promise<T> {
  const { stderr } = process
  if (!isWanted || !stderr.isTTY || process.env.TERM === 'dumb') return work(() => undefined)
  let latest: Progress | undefined
  let samples: { at: number; done: number }[] = []
  const timer = setInterval(() => {
    if (latest === undefined) return
    const now = { at: performance.now(), done: latest.done }
    samples = [...samples.filter(({ at }) => now.at - at < RATE_WINDOW_MS), now]
    const [first = now] = samples
    const perSecond = (1000 * (now.done - first.done)) / Math.max(1, now.at - first.at)
    stderr.write(CLEAR_LINE + progressLine(latest, perSecond, stderr.columns || 80))
  }, REDRAW_MS)
  try {
    return await work((progress) => (latest = progress))
  } finally {
    clearInterval(timer)
    if (samples.length > 0) stderr.write(CLEAR_LINE)
  }
}
