// The checker's own judgement, on a pretended network that tells one lie at a time.
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { boundsOf } from '../../scripts/chaos/bounds.js'
import { Checker } from '../../scripts/chaos/checker.js'
import { Dice } from '../../scripts/chaos/dice.js'
import { FAULTS } from '../../scripts/chaos/faults.js'
import { Files } from '../../scripts/chaos/workloads/files.js'
import { Keys } from '../../scripts/chaos/workloads/keys.js'
import { Records } from '../../scripts/chaos/workloads/records.js'
import { scratchFolder } from '../support/cleanup.js'
import { digest, seededBytes } from '../support/data.js'

const newChecker = () => new Checker(join(scratchFolder(), 'journal'))
const verdictOf = (checker) => Promise.race([checker.failure, 'passed'])

/** The orders of `child/operations.js`, answered truly from memory. */
function honestNetwork() {
  const [files, keys, events] = [[], new Map(), []]
  const digestOf = (content) => content && digest(seededBytes(content.size, content.seed))
  return {
    putFile: (content) => files.push(digestOf(content)) - 1,
    getFile: (id) => files[id],
    writeKey: (_, key, content) => void keys.set(key, digestOf(content)),
    readKey: (_, key) => keys.get(key),
    insertRecord(_, record) {
      const written = { recordId: `r${events.length}`, height: events.length + 1 }
      events.push({ ...written, record })
      return written
    },
    readRecord: (_, id) => events.find(({ recordId }) => recordId === id).record,
    readEvents: (_, from) => events.filter(({ height }) => height >= from),
  }
}

const WORKLOADS = {
  files: (run) => new Files('blob', run),
  keys: (run) => new Keys('many', run),
  records: (run) => new Records(run),
}

/** `lie` changes the answers to one order. */
async function verdictOn(name, order, lie) {
  const [checker, network, dice] = [newChecker(), honestNetwork(), new Dice(1)]
  const ask = async (asked, ...args) =>
    asked === order ? lie(network[asked](...args)) : network[asked](...args)
  const clients = ['a', 'b'].map((name) => ({ name, ask, identity: { did: name } }))
  const workload = WORKLOADS[name]({ checker, cluster: { clients } })
  for (const pair of [clients, clients.toReversed(), clients]) {
    await checker
      .until('it is probed', () => workload.probe(pair, dice))
      .catch((error) => checker.fail(error.code))
    workload.check?.()
  }
  return verdictOf(checker)
}

describe('the checker', () => {
  let first

  test.each(Object.keys(WORKLOADS))('passes honest %s', async (name) => {
    expect(await verdictOn(name)).toBe('passed')
  })

  test.each([
    ['Wrong bytes', 'files', 'getFile', () => digest(seededBytes(1))],
    [
      'NOT_FOUND',
      'files',
      'getFile',
      () => Promise.reject(Object.assign(new Error(), { code: 'NOT_FOUND' })),
    ],
    ['No order explains', 'keys', 'readKey', (value) => (first ??= value)],
    ['No order explains', 'records', 'readRecord', () => undefined],
    ['was not given', 'records', 'readEvents', (events) => events.slice(0, -1)],
    ['twice', 'records', 'readEvents', (events) => [...events, ...events]],
    ['where a consumer had', 'records', 'readEvents', (events) => events.toReversed()],
    ['Nobody wrote', 'records', 'readEvents', (events) => [...events, { record: { text: 'forged' } }]],
  ])('says "%s" of %s whose %s lies', async (verdict, ...lie) => {
    expect(await verdictOn(...lie)).toContain(verdict)
  })

  test.each([
    ['A fork', (id) => ({ block: { chain: 'c', height: 1, id } })],
    ['contradicted', (value) => ({ vote: { slot: 's', value } })],
  ])('says "%s" when a peer changes its word', async (verdict, news) => {
    const checker = newChecker()
    for (const word of ['x', 'x']) checker.hear({ name: 'p' }, news(word))
    expect(await verdictOf(checker)).toBe('passed')
    checker.hear({ name: 'p' }, news('y'))
    expect(await verdictOf(checker)).toContain(verdict)
  })
})

test.each([
  [true, { kill: 1, corrupt: 2, skew: 0, epoch: undefined }],
  [true, { wipe: 1, corrupt: 2 }],
  [false, { kill: 1, pause: 2, rot: 7 }],
  [false, { kill: 0, pause: 1 }],
  [false, { kill: 1, pause: 1 }],
  [false, { wipe: 1, corrupt: 2, epoch: undefined }],
  [false, { wipe: 1, corrupt: 2, split: undefined }],
  [false, { blackout: undefined, pause: 1 }],
])('faults are within the bounds, where peer 0 has 2 of 7 shards: %s for %j', async (isWithin, victims) => {
  const peers = [2, 1, 1, 1, 1, 1, 0, 0].map((shards, id) => ({
    identity: { id },
    shards: Array(shards).fill(),
  }))
  const committee = peers.slice(0, 7).map(({ identity, shards }) => ({ ...identity, shards }))
  const cluster = { peers, founders: 7, view: () => ({ committee, shards: 7 }) }
  const areWithinBounds = await boundsOf({ cluster, checker: newChecker(), load: { buckets: [] } })
  const strikes = Object.entries(victims).map(([name, at]) => ({
    name,
    fault: FAULTS[name],
    victim: peers[at],
  }))
  expect(areWithinBounds(strikes)).toBe(isWithin)
})
