import { setImmediate as nextTurn } from 'node:timers/promises'
import { pino } from 'pino'
import { expect, it } from 'vitest'
import { Changes } from '../../src/base/changes.ts'
import { Tasks } from '../../src/base/tasks.ts'

it('lets the event loop turn although work falls due again in the moment after it ends', async () => {
  const tasks = new Tasks(pino({ level: 'silent' }))
  const changes = new Changes()
  let [isDue, runs] = [true, 0]
  async function failSoon() {
    for (let hop = 0; hop < 10; hop++) await undefined
    isDue = runs < 1000
    changes.announce()
  }
  tasks.whenever(
    changes,
    () => isDue,
    'voting',
    () => {
      isDue = false
      runs++
      void failSoon()
    },
  )
  await nextTurn()
  await tasks.stop()
  expect(runs).toBe(1)
})
