// An archive outlives every peer that it was written to.
import assert from 'node:assert'
import { inGroupsOf, range } from '../../../dist/base/lists.js'
import { mend, replace, running } from '../../../test/archive/turnover.js'
import { PEERS, trial } from '../archive/trial.js'

const WAVES = 3

export default function archiveTurnover() {
  return trial('An archive through a turnover', 4, async ({ net, step, read, status }) => {
    for (const wave of inGroupsOf(Math.ceil(PEERS / WAVES), range(PEERS).reverse())) {
      await step(`Replace ${wave.length} peers`, () => replace(net, wave, { signOff: true }).then(status))
      await step('Repair', () => mend(net).then(status))
    }
    assert(running(net).every(({ index }) => index >= PEERS))
    await step(`Read, from ${running(net).length} new peers`, read)
  })
}
