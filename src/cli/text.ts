/** Names come from strangers, and must not steer the terminal. */
export function printable(text: string): string {
  return text.replace(/\p{C}/gu, ' ')
}

export function formatBytes(bytes: number): string {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB']
  const power = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(1, bytes)) / 10))
  return `${power === 0 ? bytes : (bytes / 1024 ** power).toFixed(1)} ${units[power] ?? ''}`
}

/** Lines up the cells in columns. */
export function formatTable(rows: readonly (readonly (string | number)[])[]): string {
  const cells = rows.map((row) => row.map((cell) => printable(String(cell))))
  const widths = (cells[0] ?? []).map((_, column) =>
    cells.reduce((widest, row) => Math.max(widest, row[column]?.length ?? 0), 0),
  )
  return cells
    .map((row) =>
      row
        .map((cell, column) => cell.padEnd(widths[column] ?? 0))
        .join('  ')
        .trimEnd(),
    )
    .join('\n')
}

/** In its two largest units. */
export function formatDuration(ms: number): string {
  const seconds = Math.round(ms / 1000)
  const [minutes, hours, days] = [60, 3600, 86_400].map((unit) => Math.floor(seconds / unit)) as [
    number,
    number,
    number,
  ]
  if (days > 0) return `${days}d ${hours % 24}h`
  if (hours > 0) return `${hours}h ${minutes % 60}m`
  return minutes > 0 ? `${minutes}m ${seconds % 60}s` : `${seconds}s`
}

/** To the minute, in local time. */
export function formatDate(iso: string): string {
  return new Date(iso).toLocaleString('sv-SE', { dateStyle: 'short', timeStyle: 'short' })
}

/** For a bucket or a log. */
export function formatLease({
  endEpoch,
  expiresAt,
  expiresSoon,
}: {
  endEpoch: number
  expiresAt?: string
  expiresSoon?: boolean
}): string {
  const until = expiresAt === undefined ? `epoch ${endEpoch} begins` : formatExpiry({ endEpoch, expiresAt })
  return `kept until ${until}${expiresSoon ? ' (soon)' : ''}`
}

export function formatExpiry({ endEpoch, expiresAt }: { endEpoch: number; expiresAt: string }): string {
  return `about ${formatDate(expiresAt)}, when epoch ${endEpoch} begins`
}
