import assert from 'node:assert'
import { randomBytes } from 'node:crypto'
import { LocalDevnet } from '../../../dist/devnet/local-devnet.js'
import { addPeerUnder, allPairs, assertWhole, neighbourhoods, running } from '../../../test/chunks/census.js'
import { millisecondsOf } from '../measure.js'
import { printTable } from '../table.js'

const PEERS = 40
const COMMITTEE = 4
const STAKE = 1000
const REPLACED_PER_SETTLE = 5

/** A peer that only stops is listed until the second epoch after. */
async function forgetStopped(net) {
  await net.nextEpoch()
  await net.nextEpoch()
}

async function addPeers(count, add) {
  for (let added = 0; added < count; added++) await add()
}

const RESIZING = {
  'Delete 30% on 10 peers, flip 30% on 10 more': async (net) => {
    for (let index = 0; index < 20; index++)
      await net.damage(index, { fraction: 0.3, how: index < 10 ? 'delete' : 'flip' })
  },
  'Add 12 peers': (net) => addPeers(12, () => net.addPeer()),
  'Add 12 under the prefix 0110': (net) => addPeers(12, () => addPeerUnder(net, '0110')),
  'Stop those 24': async (net) => {
    for (const index of running(net).slice(PEERS)) await net.stopPeer(index)
    await forgetStopped(net)
  },
}

const REPLACING = {
  'Replace every original peer, one by one': async (net, readBack) => {
    for (let index = PEERS - 1; index >= 0; index--) {
      // The first newcomers stake, and take over the committee halfway.
      await net.addPeer({ stake: PEERS - index <= COMMITTEE ? STAKE : 0 })
      if (index === PEERS / 2) {
        await Promise.all(net.peers.slice(0, COMMITTEE).map((member) => member.unstake(STAKE)))
        await net.nextEpoch()
      }
      await net.stopPeer(index)
      if (index % REPLACED_PER_SETTLE !== 0) continue
      await net.settle()
      await readBack()
    }
    await forgetStopped(net)
  },
}

export const resizing = () => goThrough(RESIZING)
export const replacing = () => goThrough(REPLACING)

async function goThrough(stages) {
  const net = await LocalDevnet.start({
    peers: PEERS,
    committee: COMMITTEE,
    transport: 'memory',
    seed: 'churn',
  })
  try {
    const files = []
    for (const size of [1, 5000, 100_000, 600_000]) {
      const bytes = randomBytes(size)
      files.push({ bytes, ...(await net.peers[0].put(bytes, { class: 'chunks' })) })
    }
    await net.settle()
    const pairs = await allPairs(net)
    const readBack = async () => {
      for (const { id, bytes } of files)
        assert(bytes.equals(await net.peers[running(net).at(-1)].getBytes(id)))
    }
    const rows = []
    for (const [stage, disturb] of Object.entries(stages)) {
      await disturb(net, readBack)
      await readBack()
      const ms = await millisecondsOf(() => net.settle())
      await assertWhole(net, pairs)
      await readBack()
      const sizes = [...neighbourhoods(net).values()].map(({ length }) => length)
      assert(Math.min(...sizes) >= 8)
      rows.push({
        Stage: stage,
        Neighbourhoods: sizes.join(', '),
        'Last settle': `${(ms / 1000).toFixed(1)} s`,
      })
    }
    printTable(
      `Real peers: after each stage every file reads back, and all ${pairs.length} chunks are on exactly their neighbourhoods`,
      rows,
    )
  } finally {
    await net.stop()
  }
}
