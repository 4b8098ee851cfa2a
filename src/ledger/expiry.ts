import { Grouped } from '../base/grouped.ts'
import type { ExpiringTable } from './expiring.ts'
import type { ServiceContext } from './service.ts'
import type { Ledger } from './ledger.ts'

/** With epochs of a day, a week. */
const WARNING_EPOCHS = 7
const LATEST_DATE_MS = 8.64e15

/** Something that this peer has paid for. */
export interface Lease {
  kind: 'file' | 'bucket' | 'log'
  /** What to call it in a warning, unless that is a secret. */
  label: string | undefined
  endEpoch: number
}

/** Gives this peer's leases of one service that end soon. */
export type EndingLeases = () => Lease[]

export function endsSoon({ epoch }: Ledger, endEpoch: number): boolean {
  return endEpoch > epoch.number && endEpoch - epoch.number <= WARNING_EPOCHS
}

/** When an epoch is due to begin. If this one is overdue, as in a halted network, the later ones are put off. */
export function dateOf({ epoch, genesis }: Ledger, number: number): Date {
  const overdueMs = number > epoch.number ? Math.max(0, Date.now() - epoch.startedAt - genesis.epochMs) : 0
  const due = epoch.startedAt + overdueMs + (number - epoch.number) * genesis.epochMs
  return new Date(Math.min(due, LATEST_DATE_MS))
}

/** Follows the records under `prefix`. `leaseOf` gives `undefined` for one that is not this peer's. */
export function watchLeases<T>(
  { ledger, tasks }: ServiceContext,
  table: ExpiringTable<T>,
  prefix: string,
  leaseOf: (record: T, key: string) => Lease | undefined,
): EndingLeases {
  const ending = new Map<string, Lease>()
  const look = (key: string): void => {
    const record = table.get(ledger.state, key)
    const lease = record === undefined ? undefined : leaseOf(record, key)
    if (lease !== undefined && endsSoon(ledger, lease.endEpoch)) ending.set(key, lease)
    else ending.delete(key)
  }
  const scans = new Grouped<null>(async () => {
    for (const key of [...ending.keys()]) look(key)
    for await (const [key] of ledger.scan(table, prefix)) look(key)
  })
  const scan = (): void => tasks.spawn('looking for leases that end', () => scans.add(null))
  ledger.updates.listen(({ changed, epochChanged }) => {
    if (epochChanged) scan()
    for (const key of table.keysAmong(changed ?? [])) if (key.startsWith(prefix)) look(key)
  })
  scan()
  return () => [...ending.values()].filter(({ endEpoch }) => endsSoon(ledger, endEpoch))
}
