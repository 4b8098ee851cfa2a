// Judges histories of a key-value store, by the search of Wing and Gong with Lowe's memory of dead ends.
// It knows nothing of stamps or servers: only what was called, when, and what came back.

/** Records operations. Values are strings, and `undefined` stands for an absent key. */
export class History {
  /** Each is `{ kind: 'read' | 'write', key, value, start, end }`; `end` is infinite until it succeeds. */
  operations = []
  #tick = 0

  /** A write that fails or never returns may take effect at any later time, or never. */
  async write(key, value, perform) {
    const operation = { kind: 'write', key, value, start: this.#tick++, end: Infinity }
    this.operations.push(operation)
    await perform()
    operation.end = this.#tick++
  }

  async read(key, perform) {
    const start = this.#tick++
    const value = await perform()
    this.operations.push({ kind: 'read', key, value, start, end: this.#tick++ })
    return value
  }
}

/** Gives `undefined` for a linearizable history, and otherwise the operations on a key that is not. */
export function violationIn(operations) {
  for (const key of new Set(operations.map((operation) => operation.key))) {
    const ofKey = operations.filter((operation) => operation.key === key).sort((a, b) => a.start - b.start)
    if (isLinearizable(ofKey)) continue
    const lines = ofKey.map(({ kind, value, start, end }) => `  ${start}..${end} ${kind} ${value}`)
    return [`No order explains key ${key}:`, ...lines].join('\n')
  }
  return undefined
}

function isLinearizable(all) {
  const seen = new Set(all.filter(({ kind }) => kind === 'read').map(({ value }) => value))
  // An unfinished write that nobody saw may as well never have happened.
  const operations = all.filter(({ end, value }) => end < Infinity || seen.has(value))
  const visited = new Set()
  // Operations from `next` on are all still to be placed, and of the earlier ones those in `open`.
  const stack = [{ open: [], next: 0, value: undefined }]
  while (stack.length > 0) {
    const state = stack.pop()
    const open = [...state.open]
    let { next } = state
    let deadline = Math.min(...open.map((index) => operations[index].end))
    for (; next < operations.length && operations[next].start < deadline; next++) {
      open.push(next)
      deadline = Math.min(deadline, operations[next].end)
    }
    if (deadline === Infinity) return true

    // Placing a read that fits changes nothing, so it never needs to be put off.
    const fitting = open.find(
      (index) => operations[index].kind === 'read' && operations[index].value === state.value,
    )
    const choices =
      fitting === undefined ? open.filter((index) => operations[index].kind === 'write') : [fitting]
    for (const chosen of choices.reverse()) {
      const after = { open: open.filter((index) => index !== chosen), next, value: operations[chosen].value }
      const name = JSON.stringify(after)
      if (!visited.has(name)) stack.push(after)
      visited.add(name)
    }
  }
  return false
}
