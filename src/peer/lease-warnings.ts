import { dateOf, type Lease } from '../ledger/expiry.ts'
import type { Ledger } from '../ledger/ledger.ts'

const LABELS_SHOWN = 3
const ADVICE = {
  file: '`holdfast ls` shows which, and `holdfast extend` keeps one',
  bucket: '`holdfast kv extend` keeps one',
  log: '`holdfast log extend` keeps one',
}

export interface Ending {
  kind: Lease['kind']
  /** The first to end comes first. */
  leases: Lease[]
  endEpoch: number
  date: Date
}

/** Only the kinds of which there are any. */
export function byKind(ledger: Ledger, all: readonly Lease[]): Ending[] {
  return (['file', 'bucket', 'log'] as const).flatMap((kind) => {
    const leases = all.filter((lease) => lease.kind === kind).sort((a, b) => a.endEpoch - b.endEpoch)
    const endEpoch = leases[0]?.endEpoch
    return endEpoch === undefined ? [] : { kind, leases, endEpoch, date: dateOf(ledger, endEpoch) }
  })
}

export function describeEnding({ kind, leases, endEpoch, date }: Ending): string {
  const labels = leases.slice(0, LABELS_SHOWN).flatMap(({ label }) => label ?? [])
  const among =
    labels.length === 0 ? '' : ` (${[...labels, ...(labels.length < leases.length ? ['…'] : [])].join(', ')})`
  const when = `about ${date.toISOString().slice(0, 16).replace('T', ' ')} UTC, when epoch ${endEpoch} begins`
  const what =
    leases.length === 1 ? `1 ${kind}${among} expires` : `${leases.length} ${kind}s${among} expire, the first`
  return `${what} ${when}; ${ADVICE[kind]}`
}

export function isLeaseWarning(warning: string): boolean {
  return Object.values(ADVICE).some((advice) => warning.endsWith(advice))
}
