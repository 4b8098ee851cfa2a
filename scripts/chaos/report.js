import { sum } from '../../dist/base/lists.js'

const byName = ([a], [b]) => a.localeCompare(b)

export function reportOf({ operations, faults, chains, votes, complaints }) {
  const counts = [...operations.values()]
  const row = (name, ...cells) => name.padEnd(16) + cells.map((cell) => String(cell).padStart(14)).join('')
  const columns = ['done', 'underFaults', 'setbacks']
  return [
    row('Operation', 'Done', 'Under faults', 'Failed'),
    ...[...operations].sort(byName).map(([kind, of]) => row(kind, ...columns.map((column) => of[column]))),
    row('all', ...columns.map((column) => sum(counts.map((of) => of[column])))),
    '',
    `${sum([...faults.values()])} faults: ${[...faults]
      .sort(byName)
      .map((entry) => entry.join(' '))
      .join(', ')}`,
    `Compared ${votes.size} votes, ${[...chains].map(([name, { size }]) => `${size} blocks of ${name}`).join(', ')}`,
    ...[...complaints].map((complaint) => `A peer logged: ${complaint}`),
  ].join('\n')
}
