import { formatBytes } from '../text.ts'

export interface Summary {
  peers: number
  stopped: number[]
  misbehaving: { index: number; behaviour: string }[]
  partition: number[][]
  height: number
  epoch: number
  /** Held by the peers that run. */
  bytes: number
  pieces: number
}

/** On one line. */
export function formatSummary({
  peers,
  stopped,
  misbehaving,
  partition,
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
    ...(partition.length > 0 ? ['partitioned'] : []),
  ].join(' | ')
}
