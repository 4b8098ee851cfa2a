import { InvalidArgumentError } from 'commander'
import type { Summary } from '../../devnet/fleet.ts'
import { type LineSpec, MEGABIT, NAMED_LINES, specOf } from '../../devnet/line/spec.ts'

export const LINE_CHOICES = `${Object.keys(NAMED_LINES).join(', ')}, none, or MS/DOWN/UP in Mbit/s, like 300/2/0.8`

export function parseLine(text: string): LineSpec {
  const [, rttMs, down, up] = /^([\d.]+)\/([\d.]+)\/([\d.]+)$/.exec(text) ?? []
  try {
    if (rttMs === undefined) return specOf(text === 'none' ? undefined : text)
    return specOf({ rttMs: Number(rttMs), download: Number(down) * MEGABIT, upload: Number(up) * MEGABIT })
  } catch {
    throw new InvalidArgumentError(`Give ${LINE_CHOICES}.`)
  }
}

export function formatLine({ rttMs = 0, download, upload }: LineSpec): string {
  const rate = (perSecond: number | undefined): string =>
    perSecond === undefined ? 'no limit' : `${perSecond / MEGABIT} Mbit/s`
  return `${rttMs} ms, ${rate(download)} down, ${rate(upload)} up`
}

/** One row for each kind of line, with its peers. */
export function formatLines(lines: Summary['lines']): string[] {
  const peers = new Map<string, number[]>()
  for (const { index, line } of lines)
    peers.set(formatLine(line), [...(peers.get(formatLine(line)) ?? []), index])
  return [...peers].map(([line, indexes]) => `Behind ${line}: ${indexes.join(', ')}`)
}
