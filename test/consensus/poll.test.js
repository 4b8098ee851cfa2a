import { expect, test } from 'vitest'
import { deferred } from '../../src/base/deferred.ts'
import { Scope } from '../../src/base/signals.ts'
import { Poll } from '../../src/consensus/poll.ts'

const never = new Scope().signal

function pollOfThree() {
  const replies = { a: deferred(), b: deferred(), c: deferred() }
  return { ...replies, poll: new Poll(['a', 'b', 'c'], (member) => replies[member].promise) }
}

test('a poll reaches its number without waiting for a silent member', async () => {
  const { a, c, poll } = pollOfThree()
  c.resolve(3)
  a.resolve(1)
  expect(await poll.reaches(2, never)).toBe(true)
  expect([[...poll.answers.keys()], poll.first, poll.awaited]).toEqual([['c', 'a'], 3, 1])
})

test('a poll gives up as soon as too many have failed, and no sooner', async () => {
  const { a, b, c, poll } = pollOfThree()
  const [two, one] = [poll.reaches(2, never), poll.reaches(1, never)]
  a.reject(new Error('no'))
  b.reject(new Error('no'))
  expect(await two).toBe(false)
  c.resolve(3)
  expect(await one).toBe(true)
  await poll.ended
  expect([[...poll.failures.keys()], poll.awaited]).toEqual([['a', 'b'], 0])
})
