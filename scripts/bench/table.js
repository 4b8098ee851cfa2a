/** Prints rows, which are objects with the same keys, as a Markdown table. */
export function printTable(title, rows) {
  const heads = Object.keys(rows[0])
  const lines = [heads, ...rows.map((row) => heads.map((head) => String(row[head])))]
  const widths = heads.map((_, column) => Math.max(...lines.map((cells) => cells[column].length)))
  const rule = widths.map((width) => '-'.repeat(width))
  console.log(`\n${title}\n`)
  for (const cells of lines.toSpliced(1, 0, rule)) {
    console.log(`| ${cells.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`)
  }
}

/** In MB/s, where a MB is a million bytes. */
export function rate(bytes, ms) {
  const perSecond = bytes / ms / 1000
  return `${perSecond.toFixed(perSecond < 10 ? 1 : 0)} MB/s`
}

/** How many times faster `ms` is than `otherMs`. */
export function speedUp(ms, otherMs) {
  return `${(otherMs / ms).toFixed(1)}×`
}
