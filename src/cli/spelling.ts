/** The name that `word` most likely stands for, if any is near. */
export function nearest(word: string, names: readonly string[]): string | undefined {
  return names
    .map((name) => ({ name, edits: editDistance(word.toLowerCase(), name) }))
    .filter(({ name, edits }) => edits <= Math.ceil(name.length / 3))
    .sort((a, b) => a.edits - b.edits)[0]?.name
}

function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, at) => at)
  for (const letter of from) {
    const above = row
    let left = Infinity
    row = above.map((edits, at) => {
      const replaced = (above[at - 1] ?? Infinity) + Number(letter !== to[at - 1])
      return (left = Math.min(left + 1, edits + 1, replaced))
    })
  }
  return row.at(-1) ?? 0
}
