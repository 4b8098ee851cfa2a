import type { Summary } from '../../devnet/fleet.ts'
import { formatBytes } from '../text.ts'

/** On one line. */
export function formatSummary({
  peers,
  stopped,
  misbehaving,
  partition,
  lines,
  height,
  epoch,
  bytes,
  pieces,
}: Summary): string {
  return [
    `${peers - stopped.length} of ${peers} peers up`,
    `block ${height}, epoch ${epoch}`,
    `${formatBytes(bytes)} in ${pieces} pieces`,
    ...(misbehaving.length > 0 ? [`${misbehaving.length} misbehaving`] : []),
    ...(lines.length > 0 ? [`${lines.length} on slow lines`] : []),
    ...(partition.length > 0 ? ['partitioned'] : []),
  ].join(' | ')
}
