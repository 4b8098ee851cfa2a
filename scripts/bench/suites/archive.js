// Archives on real peers in this process: 32 of 80 on 200, and what the chunk cache saves.
import assert from 'node:assert'
import { randomBytes } from 'node:crypto'
import { ArchiveKeeper } from '../../../dist/archive/keeper/keeper.js'
import { range, sum } from '../../../dist/base/lists.js'
import { Scope } from '../../../dist/base/signals.js'
import { LocalDevnet } from '../../../dist/devnet/local-devnet.js'
import { createPeer } from '../../../dist/index.js'
import { collect } from '../../../test/support/data.js'
import { millisecondsOf } from '../measure.js'
import { printTable } from '../table.js'

const MiB = 2 ** 20
const PEERS = Number(process.env.PEERS ?? 200)
const REPAIRS = 9

const running = (net) => net.inhabitants.filter(({ runtime }) => runtime !== undefined)
const keysOf = (peer) => collect(peer.running.pieces.keys({ prefix: 'archive/' }))
const holdersOf = (net, key) => running(net).filter((peer) => peer.running.pieces.has(key))
const keeperOf = (peer) => peer.running.keepers.find((keeper) => keeper instanceof ArchiveKeeper)
const drop = (peers, key) => Promise.all(peers.map((peer) => peer.running.pieces.delete(key)))

/** One holder's round. Every holder's would connect each pair of peers, which one process cannot afford. */
const roundOf = (peer) => keeperOf(peer).settle(new Scope().signal)

/** What the newcomer sends and receives for each repair of one group, its search for the group included. */
async function repairTraffic(net, key) {
  const [watcher, ...others] = holdersOf(net, key)
  const costs = []
  for (const victim of others.slice(0, REPAIRS)) {
    const bytes = () => sum(Object.values(victim.peer.traffic().archive))
    await drop([victim], key)
    const before = bytes()
    await roundOf(watcher)
    assert(victim.running.pieces.has(key))
    costs.push(bytes() - before)
  }
  const [cold, ...warm] = costs
  const [mean, best] = [sum(warm) / warm.length, Math.min(...warm)]
  const kib = (bytes) => `${Math.round(bytes / 1024)} KiB`
  return `cold ${kib(cold)}; warm ${kib(mean)} on average (${(cold / mean).toFixed(1)}×), a hit ${kib(best)} (${(cold / best).toFixed(1)}×)`
}

export default async function archive() {
  const net = await LocalDevnet.start({ peers: PEERS, committee: 1, transport: 'memory', seed: 1 })
  const rows = []
  const step = async (name, work) => {
    let result
    const ms = await millisecondsOf(async () => (result = await work()))
    rows.push({ Step: name, Result: result, Time: `${(ms / 1000).toFixed(1)} s` })
    console.error(Object.values(rows.at(-1)).join(': '))
  }
  try {
    const file = randomBytes(32 * MiB)
    let id
    const read = async () => {
      assert(file.equals(await net.peers[0].getBytes(id)))
      return 'right'
    }
    await step('Put 32 MiB, and stop the writer', async () => {
      const writer = await createPeer({ join: net.invite })
      id = (await writer.put(file, { class: 'archive' }).finally(() => writer.stop())).id
      const stored = sum(running(net).map((peer) => peer.running.pieces.usage.bytes))
      return `stored ${(stored / file.length).toFixed(3)}×`
    })
    await step('Status', async () => JSON.stringify((await net.peers[0].status(id)).pieces))
    await step('Read', read)
    const groups = [...new Set((await Promise.all(running(net).map(keysOf))).flat())]
    await step(`${REPAIRS} repairs in one group`, () => repairTraffic(net, groups[0]))

    const third = range(Math.floor(PEERS / 3)).map((at) => 1 + 3 * at)
    for (const index of third) await net.misbehave(index, 'corrupt')
    await step('Read, with a third sending false fragments', read)
    await step('Repair among them', async () => {
      const [watcher, victim] = holdersOf(net, groups[1]).filter(({ index }) => !third.includes(index))
      const lost = await victim.running.pieces.get(groups[1], 1)
      await drop([victim], groups[1])
      await roundOf(watcher)
      assert(Buffer.from(lost).equals(await victim.running.pieces.get(groups[1], 1)))
      return 'the true fragment'
    })
    for (const index of third) await net.misbehave(index, 'freeload')
    await step('Read, with a third claiming what they dropped', read)
    const stripe = groups.filter((key) => key.split('/')[1] === groups[0].split('/')[1])
    for (const key of stripe.slice(0, 2)) await drop(running(net), key)
    await step('Read, with two groups destroyed as well', read)
    await drop(running(net), stripe[2])
    await step('Read, with three destroyed', async () => {
      await assert.rejects(read, { code: 'UNAVAILABLE' })
      return 'UNAVAILABLE'
    })
    printTable(`Archives on ${PEERS} peers`, rows)
  } finally {
    await net.stop()
  }
}
