import { InvalidArgumentError } from 'commander'
import type { ByteRange } from '../files/storage-class.ts'

const BYTE_UNITS = ['', 'k', 'm', 'g', 't', 'p']
const DURATION_UNITS: [names: RegExp, ms: number][] = [
  [/^(ms|milliseconds?)$/i, 1],
  [/^(s|secs?|seconds?)$/i, 1000],
  [/^(m|mins?|minutes?)$/i, 60_000],
  [/^(h|hrs?|hours?)$/i, 3_600_000],
  [/^(d|days?)$/i, 86_400_000],
  [/^(w|weeks?)$/i, 604_800_000],
]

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

export function decimal(least: number, most: number): (text: string) => number {
  return (text) => {
    const value = text.trim() === '' ? NaN : Number(text)
    if (value >= least && value <= most) return value
    throw new InvalidArgumentError(`Give a number from ${least} to ${most}.`)
  }
}

/** `10GB` is a power of ten, and `1.5 GiB` a power of two. */
export function byteSize(text: string): number {
  const [, amount, prefix = '', binary] =
    /^\s*(\d+(?:\.\d+)?)\s*(?:([kmgtp])(i)?)?(?:b|bytes?)?\s*$/i.exec(text) ?? []
  const size = Math.round(Number(amount) * (binary ? 1024 : 1000) ** BYTE_UNITS.indexOf(prefix.toLowerCase()))
  if (!Number.isSafeInteger(size)) throw new InvalidArgumentError('Give a size like 500MB or 1.5GiB.')
  return size
}

/** A limit in bytes, or in bytes per second. */
export function sizeOrNone(text: string): number {
  return text.trim().toLowerCase() === 'none' ? Infinity : byteSize(text.replace(/\/s\s*$/, ''))
}

/** In milliseconds, from `2h`, `1h 30m` or `10 minutes`. */
export function duration(text: string): number {
  let total = 0
  const rest = text.replace(/(\d+(?:\.\d+)?)\s*([a-z]+)/gi, (_part, amount: string, unit: string) => {
    total += Number(amount) * (DURATION_UNITS.find(([names]) => names.test(unit))?.[1] ?? NaN)
    return ''
  })
  if (rest === text || rest.trim() !== '' || !Number.isFinite(total))
    throw new InvalidArgumentError('Give a duration like 30s, 10m, 2h or 1d.')
  return Math.round(total)
}

/** Both ends are included as typed, and the result's `end` is exclusive. */
export function byteRange(text: string): Partial<ByteRange> {
  const [, first, last] = /^\s*(\d[^-]*)-\s*(\d[^-]*)?$/.exec(text) ?? []
  if (first === undefined || (last && byteSize(last) < byteSize(first)))
    throw new InvalidArgumentError('Give a range like 0-1023 or 1GB-.')
  return { start: byteSize(first), end: last ? byteSize(last) + 1 : undefined }
}

/** For an option that may be given more than once. */
export function repeated(text: string, earlier: string[] = []): string[] {
  return [...earlier, text]
}
