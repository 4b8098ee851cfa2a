import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { toHex } from '../../src/base/bytes.ts'
import { Changes } from '../../src/base/changes.ts'
import { range } from '../../src/base/lists.ts'
import { on } from '../../src/devnet/faults/fault.ts'
import { ConsensusMessage } from '../../src/generated/consensus.ts'
import { accountOf } from '../../src/ledger/rules/accounts.ts'
import { bodyKey } from '../../src/logs/keeper/keys.ts'
import { vote } from '../../src/logs/protocol.ts'
import { joinAsClient, startDevnet } from '../support/devnet.js'
import { scratchFolder } from '../support/cleanup.js'
import {
  eventsOf,
  indexOf,
  insertEach,
  numbersOf,
  piecesOf,
  running,
  SCHEMA,
  sourceOf,
  stationOf,
  until,
} from './support.js'

async function take(events, count) {
  const taken = []
  for await (const event of events) if (taken.push(event) === count) break
  return taken
}

/** Has four members lock on a block with `record`, and holds back their precommits until `release`. */
async function lockOn(net, log, record) {
  const { height: tip } = await log.info()
  const precommits = new Map()
  const changes = new Changes()
  for (const index of range(4)) {
    const holding = on(vote, (ballot, next) => {
      const { height, votes } = ConsensusMessage.decode(ballot.consensus)
      const precommit = votes.find(({ step, valueId }) => step === 'PRECOMMIT' && valueId.length > 0)
      if (precommit === undefined || height <= tip) return next(ballot)
      precommits.set(index, { height, id: toHex(precommit.valueId) })
      changes.announce()
      return Promise.resolve(null)
    })
    net.at(index).conduct.extra = { outgoing: [holding] }
  }
  const writing = log.insert(record)
  await until(changes, () => precommits.size === 4)
  const { height, id } = precommits.get(0)
  return {
    async release() {
      for (const index of range(4)) net.at(index).conduct.extra = {}
      await writing
      const { chain } = stationOf(net, 0, log).parts
      await chain.catchUp()
      expect(toHex(chain.at(height).id)).toBe(id)
    },
  }
}

test('three apps on 16 peers, over many terms and an epoch: all consumers see one order', async () => {
  const net = await startDevnet({ peers: 16 })
  const dir = scratchFolder()
  const [live, away] = [await joinAsClient(net), await joinAsClient(net, { dir })]
  const to = [live.did, away.did]
  const apps = await Promise.all(
    [13, 14, 15].map((index) => net.peers[index].logs.create({ schema: SCHEMA, termBlocks: 3 })),
  )
  const [rounds, perRound] = [9, 5]
  const total = rounds * perRound + 1
  const heard = apps.map(async ({ id }) => take((await live.logs.open(id)).subscribe({ from: 0 }), total))
  const written = apps.map(() => [])
  const write = (from, end) =>
    Promise.all(
      apps.map(async (log, app) => {
        for (let round = from; round < end; round++)
          written[app].push(
            ...(await Promise.all(
              range(perRound).map((n) => log.insert({ n: round * perRound + n }, { to })),
            )),
          )
      }),
    )

  await write(0, 2)
  const early = await Promise.all(apps.map((log) => eventsOf(away, log)))
  await away.stop()
  await write(2, 5)
  await Promise.all([write(5, rounds), net.nextEpoch()])

  // The first chain's leader falls silent on that chain, and is not replaced until the others are done.
  const last = { n: total - 1 }
  const stalledId = Buffer.from(sourceOf(net.at(0).running, apps[0]).id)
  const leader = indexOf(net, (await apps[0].info()).leader)
  const muting = on(vote, (ballot, next) =>
    stalledId.equals(ballot.log) ? Promise.resolve(null) : next(ballot),
  )
  for (const index of range(10)) net.at(index).conduct.extra = { outgoing: [muting] }
  const stalled = apps[0].insert(last, { to }).then((result) => written[0].push(result))
  for (const app of [1, 2]) written[app].push(await apps[app].insert(last, { to }))
  expect(written.map(({ length }) => length)).toEqual([total - 1, total, total])
  for (const index of range(10)) if (index !== leader) net.at(index).conduct.extra = {}

  const back = await joinAsClient(net, { dir })
  const checks = apps.map(async (log, app) => {
    if (app === 0) await stalled
    const events = await heard[app]
    expect(numbersOf(events)).toEqual(range(total))
    expect(events.map(({ recordId, height }) => ({ recordId, height }))).toEqual(written[app])
    expect([...early[app], ...(await eventsOf(back, log, early[app].at(-1).height + 1))]).toEqual(events)
    expect((await log.info()).term).toBeGreaterThanOrEqual(4)
  })
  await Promise.all(checks)
}, 300_000)

test("a first term is read back after all its subnets' peers, and its whole committee, are gone", async () => {
  const net = await startDevnet({ peers: 4, shards: 4 })
  const owner = await joinAsClient(net)
  const log = await owner.logs.create({ schema: SCHEMA, termBlocks: 2, epochs: 3 })
  const allowances = () =>
    range(4).map((index) => accountOf(net.at(0).running.ledger.state, net.at(index).key).allowance)
  const before = allowances()
  const [first, second] = await insertEach(log, 5)
  await log.update(second.recordId, { n: 5 })
  await net.settle()
  const { copies, lastHeight } = sourceOf(net.at(0).running, log).checkpoint(1)
  expect([lastHeight, copies.length > 0]).toEqual([2, true])
  for (const index of range(4)) expect(await piecesOf(net, index, log, 'bodies')).toEqual([])
  const { held } = stationOf(net, 1, log).parts.bodies
  const late = bodyKey(1, new Uint8Array(32))
  await held.put(late, [new Uint8Array(8)])
  // The lease has paid for the history.
  expect(allowances()).toEqual(before)

  for (let added = 0; added < 4; added++) await net.addPeer({ stake: 1000 })
  await Promise.all(range(4).map((index) => net.peers[index].unstake(1000)))
  await net.nextEpoch()
  await net.settle()
  expect(held.has(late)).toBe(false)
  for (const index of range(4)) await net.stopPeer(index)
  expect(await log.read(first.recordId)).toEqual({ n: 0 })
  expect(await log.read(second.recordId)).toEqual({ n: 5 })

  await insertEach(log, 2, { first: 6 })
  await net.settle()
  // Those that are gone are still on the roll, and keep the seats that they draw.
  const stores = (await log.info()).dataStores.map((id) => indexOf(net, id)).filter((index) => index >= 4)
  expect(stores).toHaveLength(3)
  for (const index of running(net))
    expect(await piecesOf(net, index, log, 'pages')).toHaveLength(stores.includes(index) ? 7 : 0)

  // An extension covers the history too, which outlasts the first lease.
  expect(await log.extend(1)).toEqual({ endEpoch: 4 })
  for (let epoch = 1; epoch < 3; epoch++) await net.nextEpoch()
  expect(numbersOf(await eventsOf(owner, log))).toEqual(range(8))
  await net.nextEpoch()
  await net.settle()
  await expect(eventsOf(owner, log)).rejects.toMatchObject({ code: 'EXPIRED' })
  for (const index of running(net)) expect(await piecesOf(net, index, log, '')).toEqual([])
})

test('a log and its locks outlive an epoch, a restart of all peers and a wipe of each; idle, it is silent', async () => {
  const net = await startDevnet({ peers: 4, shards: 4 })
  const owner = await joinAsClient(net)
  const log = await owner.logs.create({ schema: SCHEMA, termBlocks: 3 })
  const heard = take(log.subscribe(), 9)
  await insertEach(log, 3)

  const lockedForEpoch = await lockOn(net, log, { n: 3 })
  const { ledger } = net.at(0).running
  const turning = net.nextEpoch()
  await until(ledger.updates, () => ledger.epoch.number === 1)
  await Promise.all([lockedForEpoch.release(), turning])

  const lockedForRestart = await lockOn(net, log, { n: 4 })
  for (const index of range(4)) await net.stopPeer(index)
  await expect(log.info()).rejects.toMatchObject({ code: 'UNAVAILABLE' })
  for (const index of range(4)) await net.startPeer(index)
  await lockedForRestart.release()
  for (const index of range(4)) {
    await net.wipePeer(index)
    await net.settle()
    await log.insert({ n: 5 + index })
  }
  expect(numbersOf(await heard)).toEqual(range(9))
  expect(numbersOf(await eventsOf(owner, log))).toEqual(range(9))

  await net.settle()
  const traffic = () =>
    net.peers.map((peer) =>
      ['log', 'log-watch', 'log-outcome', 'log-consensus', 'batch'].map((name) => peer.traffic()[name].sent),
    )
  const idle = traffic()
  // Longer than any timer of a chain at work.
  await sleep(2000)
  expect(traffic()).toEqual(idle)
})
