import { getEventListeners } from 'node:events'
import { expect, it } from 'vitest'
import { abortable } from '../../src/base/signals.ts'

it('leaves no listener on a lasting signal when another ends the wait for a promise that never settles', async () => {
  const [lasting, brief] = [new AbortController(), new AbortController()]
  const waiting = abortable(new Promise(() => undefined), lasting.signal, brief.signal)
  expect(getEventListeners(lasting.signal, 'abort')).toHaveLength(1)
  brief.abort()
  await expect(waiting).rejects.toMatchObject({ code: 'ABORTED' })
  expect(getEventListeners(lasting.signal, 'abort')).toEqual([])
})
