import { expect, test } from 'vitest'
import { seededRandom } from '../support/timeline.js'
import { violationIn } from './linearizability.js'

const write = (value, start, end, key = 'k') => ({ kind: 'write', key, value, start, end })
const read = (value, start, end, key = 'k') => ({ kind: 'read', key, value, start, end })

test.each(
  Object.entries({
    'a stale read': [write('a', 0, 1), write('b', 2, 3), read('a', 4, 5)],
    'a lost write': [write('a', 0, 1), read(undefined, 2, 3)],
    'a value that nobody wrote': [write('a', 0, 1), read('z', 2, 3)],
    'a read from the future': [read('a', 0, 1), write('a', 2, 3)],
    'reads that go backwards': [write('a', 0, 1), write('b', 2, Infinity), read('b', 3, 4), read('a', 5, 6)],
    'a write that takes effect twice': [write('a', 0, 9), read('a', 1, 2), write('b', 3, 4), read('a', 5, 6)],
    'a deleted key that comes back': [write('a', 0, 1), write(undefined, 2, 3), read('a', 4, 5)],
  }),
)('the checker rejects %s', (_, history) => {
  expect(violationIn(history)).toContain('No order explains key k')
})

test.each(
  Object.entries({
    'either order of concurrent writes': [write('a', 0, 3), write('b', 1, 2), read('a', 4, 5)],
    'a failed write that shows late': [
      write('a', 0, Infinity),
      write('b', 1, 2),
      read('b', 3, 4),
      read('a', 5, 6),
    ],
    'a failed write that never shows': [write('a', 0, Infinity), read(undefined, 1, 2)],
    'keys that are independent': [write('a', 0, 1), read(undefined, 2, 3, 'other')],
  }),
)('the checker accepts %s', (_, history) => {
  expect(violationIn(history)).toBeUndefined()
})

test('the checker agrees with trying every order', () => {
  const hasOrder = (left, value) =>
    left.every(({ end }) => end === Infinity) ||
    left.some(
      (first) =>
        left.every(({ end }) => end > first.start) &&
        (first.kind === 'write' || first.value === value) &&
        hasOrder(
          left.filter((other) => other !== first),
          first.value,
        ),
    )
  const random = seededRandom(1)
  const verdicts = Array.from({ length: 3000 }, () => {
    const history = Array.from({ length: 6 }, () => {
      const [value, start] = [random.pick(['a', 'b', undefined]), 10 * random.next()]
      const end = start + 4 * random.next()
      return random.chance(0.5)
        ? read(value, start, end)
        : write(value, start, random.chance(0.2) ? Infinity : end)
    })
    const verdict = hasOrder(history, undefined)
    expect(violationIn(history) === undefined).toBe(verdict)
    return verdict
  })
  expect(new Set(verdicts).size).toBe(2)
})
