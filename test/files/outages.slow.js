import { test } from 'vitest'
import { sharedNetwork } from './network.js'
import { expectToGoOn, OUTAGES, transferBehindLine } from './outages.js'

const shared = sharedNetwork()

const FILES = ['blob', 'chunks', 'archive'].flatMap((className) =>
  [
    { verb: 'put', upload: 'direct' },
    { verb: 'put', upload: 'relay' },
    { verb: 'get', upload: 'direct' },
  ].map((way) => ({ ...way, class: className, size: 12_000_000 })),
)

test.each(FILES)(
  'each kind of outage pauses a $verb ($class, $upload), which goes on from where it was',
  async (file) => {
    const { carried } = await transferBehindLine(shared.net, file)
    for (const outage of OUTAGES) await expectToGoOn(shared.net, file, outage, carried)
  },
  600_000,
)
