import { InvalidArgumentError } from 'commander'

const BYTE_UNITS = ['', 'k', 'm', 'g', 't', 'p']
const DURATION_MS: Record<string, number> = {
  ms: 1,
  s: 1000,
  m: 60_000,
  min: 60_000,
  h: 3_600_000,
  d: 86_400_000,
}

export function wholeNumber(least: number, most = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    const value = /^\s*\d[\d_]*\s*$/.test(text) ? Number(text.replaceAll('_', '')) : NaN
    if (value >= least && value <= most) return value
    throw new InvalidArgumentError(
      `Give a whole number from ${least}${most < Number.MAX_SAFE_INTEGER ? ` to ${most}` : ' up'}.`,
    )
  }
}

export const port = wholeNumber(0, 65_535)

/** `10GB` is a power of ten, and `1.5 GiB` a power of two. */
export function byteSize(text: string): number {
  const [, amount, prefix = '', binary] = /^\s*(\d+(?:\.\d+)?)\s*(?:([kmgtp])(i)?)?b?\s*$/i.exec(text) ?? []
  if (amount === undefined) throw new InvalidArgumentError('Give a size like 500MB or 1.5GiB.')
  return Math.round(Number(amount) * (binary ? 1024 : 1000) ** BYTE_UNITS.indexOf(prefix.toLowerCase()))
}

/** In milliseconds. */
export function duration(text: string): number {
  const [, amount, unit = ''] = /^\s*(\d+(?:\.\d+)?)\s*([a-z]+)\s*$/i.exec(text) ?? []
  const unitMs = DURATION_MS[unit.toLowerCase()]
  if (unitMs === undefined) throw new InvalidArgumentError('Give a duration like 30s, 10m, 2h or 1d.')
  return Math.round(Number(amount) * unitMs)
}

/** For an option that may be given more than once. */
export function repeated(text: string, earlier: string[] = []): string[] {
  return [...earlier, text]
}
