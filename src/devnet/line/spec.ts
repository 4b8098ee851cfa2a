import { z } from 'zod'
import { ensure } from '../../base/errors.ts'
import { checked } from '../../base/options.ts'
import type { TransportName } from '../../net/addresses.ts'

/** What is left out has no limit. */
export interface LineSpec {
  /** Added to every round trip, half in each direction. */
  rttMs?: number
  /** Bytes a second, shared by all of the peer's connections. */
  download?: number
  upload?: number
}

export type LineName = 'fibre' | 'cable' | 'dsl'

/** In bytes. */
export const MEGABIT = 125_000

export const NAMED_LINES: Record<LineName, Required<LineSpec>> = {
  fibre: { rttMs: 80, download: 100 * MEGABIT, upload: 100 * MEGABIT },
  cable: { rttMs: 50, download: 20 * MEGABIT, upload: 5 * MEGABIT },
  dsl: { rttMs: 150, download: 4 * MEGABIT, upload: 1 * MEGABIT },
}

const Rate = z.number().min(1).optional()
export const LineSpec = z.strictObject({
  rttMs: z.number().min(0).max(60_000).optional(),
  download: Rate,
  upload: Rate,
})

/** Checks what a user gave for a line. No line is one without limits. */
export function specOf(line: unknown = {}): LineSpec {
  if (typeof line !== 'string') return checked(LineSpec, line, 'line')
  const names = Object.keys(NAMED_LINES)
  ensure(names.includes(line), 'INVALID_INPUT', `No line is named "${line}"; choose ${names.join(', ')}`)
  return NAMED_LINES[line as LineName]
}

/** QUIC's packets never pass through JavaScript. */
export function ensureCarriesLines(transport: TransportName | undefined): void {
  ensure(transport !== 'quic', 'INVALID_INPUT', 'A line cannot slow QUIC; use the tcp or memory transport')
}

export function hasLimits({ rttMs, download, upload }: LineSpec): boolean {
  return (rttMs ?? download ?? upload) !== undefined
}
