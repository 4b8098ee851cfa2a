import type { Progress } from '../files/progress.ts'
import { formatBytes, formatDuration } from './text.ts'

/** A bar is redrawn in place. Lines suit a log, or a terminal that shows other output too. */
export type ProgressStyle = 'bar' | 'lines' | 'none'

const REDRAW_MS = 100
const LINE_MS = 10_000
const MAX_BAR_WIDTH = 30
const MAX_TEXT_WIDTH = 62
const CLEAR_LINE = '\r\u001b[K'

export function progressText(progress: Progress): string {
  const { done, total } = progress
  const bytes =
    total === undefined
      ? formatBytes(done)
      : `${String(Math.floor(100 * shareOf(progress))).padStart(3)}%  ${formatBytes(done)} of ${formatBytes(total)}`
  return [bytes, ...outlookOf(progress)].join('  ')
}

function shareOf({ done, total = Infinity }: Progress): number {
  return total === 0 ? 1 : Math.min(1, done / total)
}

function outlookOf(progress: Progress): string[] {
  const { rate = 0, remainingMs, waiting } = progress
  if (waiting) return ['waiting for the network']
  if (rate === 0) return []
  const speed = `${formatBytes(rate)}/s`
  if (shareOf(progress) === 1) return [speed, 'finishing']
  return remainingMs === undefined ? [speed] : [speed, `${formatDuration(remainingMs)} left`]
}

export function progressBar(progress: Progress, columns: number): string {
  const width = Math.max(0, Math.min(MAX_BAR_WIDTH, columns - MAX_TEXT_WIDTH))
  const bar = '█'.repeat(Math.round(shareOf(progress) * width)).padEnd(width, '░')
  return `${progress.total === undefined ? '' : `${bar} `}${progressText(progress)}`.slice(0, columns - 1)
}

/** Shows progress on standard error while `work` runs. Only a terminal gets a bar. */
export async function withProgress<T>(
  style: ProgressStyle,
  work: (onProgress: (progress: Progress) => void) => Promise<T>,
): Promise<T> {
  if (style === 'none') return work(() => undefined)
  const display =
    style === 'bar' && process.stderr.isTTY && process.env.TERM !== 'dumb' ? drawBar() : printLines()
  try {
    return await work(display.show)
  } finally {
    display.end()
  }
}

interface Display {
  show: (progress: Progress) => void
  end: () => void
}

function drawBar(): Display {
  const { stderr } = process
  let latest: Progress | undefined
  let isDrawn = false
  const timer = setInterval(() => {
    if (latest === undefined) return
    stderr.write(CLEAR_LINE + progressBar(latest, stderr.columns || 80))
    isDrawn = true
  }, REDRAW_MS)
  return {
    show: (progress) => (latest = progress),
    end() {
      clearInterval(timer)
      if (isDrawn) stderr.write(CLEAR_LINE)
    },
  }
}

/** A short transfer prints nothing. A long one adds a line now and then, and when a wait begins or ends. */
function printLines(): Display {
  let latest: Progress | undefined
  let printed = ''
  const print = (): void => {
    const text = latest === undefined ? '' : progressText(latest).trimStart()
    if (text !== printed) process.stderr.write(`holdfast: ${text}\n`)
    printed = text
  }
  const timer = setInterval(print, LINE_MS)
  return {
    show(progress) {
      const wasWaiting = latest?.waiting ?? false
      latest = progress
      if ((progress.waiting ?? false) !== wasWaiting) print()
    },
    end: () => clearInterval(timer),
  }
}
