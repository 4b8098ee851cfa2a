// Archives on real peers in this process: 32 of 80 on 200, through liars and the loss of every first holder.
import assert from 'node:assert'
import { randomBytes } from 'node:crypto'
import { requestRepair } from '../../../dist/archive/protocol.js'
import { range, sum } from '../../../dist/base/lists.js'
import { LocalDevnet } from '../../../dist/devnet/local-devnet.js'
import { FragmentHeader } from '../../../dist/generated/archive.js'
import { createPeer } from '../../../dist/index.js'
import {
  destroyGroup,
  holdersByGroup,
  mend,
  replace,
  roundOf,
  running,
} from '../../../test/archive/turnover.js'
import { millisecondsOf } from '../measure.js'
import { printTable } from '../table.js'

const MiB = 2 ** 20
const PEERS = Number(process.env.PEERS ?? 200)
const REPAIRS = 17
const WAVES = 4

const holdersOf = (net, key) => running(net).filter((peer) => peer.running.pieces.has(key))

/** What the newcomer sends and receives for each repair of one group. */
async function repairTraffic(net, key) {
  const [watcher, ...others] = holdersOf(net, key)
  const costs = []
  for (const victim of others.slice(0, REPAIRS)) {
    const bytes = () => sum(Object.values(victim.peer.traffic().archive))
    await victim.running.pieces.delete(key)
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
    const writer = await createPeer({ join: net.invite })
    let file, id, groups
    const put = async (size) => {
      file = randomBytes(size)
      id = (await writer.put(file, { class: 'archive', epochs: 5 })).id
      groups = [...(await holdersByGroup(net)).keys()]
      const stored = sum(running(net).map((peer) => peer.running.pieces.usage.bytes))
      return `stored ${(stored / size).toFixed(3)}×`
    }
    const read = async () => {
      assert(file.equals(await running(net)[0].peer.getBytes(id)))
      return 'right'
    }
    const status = async () => {
      const { held, wanted, needed } = (await running(net)[0].peer.status(id)).pieces
      return `${held} of ${wanted} held, ${needed} needed`
    }
    try {
      await step('Put 32 MiB', () => put(32 * MiB))
      await step('Status', status)
      await step('Read', read)
      await step(`${REPAIRS} repairs in one group`, () => repairTraffic(net, groups[0]))
      // A thousand repairs follow, and each decodes an eighth of the archive.
      await writer.delete(id)
      for (const key of groups) await destroyGroup(net, key)
      await step('Put 4 MiB in its place, and stop the writer', () => put(4 * MiB))
    } finally {
      await writer.stop()
    }

    const third = range(Math.floor(PEERS / 3)).map((at) => 1 + 3 * at)
    for (const index of third) await net.misbehave(index, 'corrupt')
    await step('Read, with a third sending false fragments', read)
    await step('Repair among them', async () => {
      const [watcher, victim] = holdersOf(net, groups[1]).filter(({ index }) => !third.includes(index))
      const lost = await victim.running.pieces.get(groups[1], 1)
      await victim.running.pieces.delete(groups[1])
      // A whole round would also replace every liar, in each of the watcher's groups.
      const [lease, chunk] = groups[1]
        .split('/')
        .slice(1)
        .map((hex) => Buffer.from(hex, 'hex'))
      const { seals } = FragmentHeader.decode(await watcher.running.pieces.get(groups[1]))
      const request = { stamp: { lease, chunk, seals }, height: 0, accused: [], candidates: [] }
      await watcher.running.network.call(victim.key, requestRepair, request)
      assert(Buffer.from(lost).equals(await victim.running.pieces.get(groups[1], 1)))
      return 'the true fragment'
    })
    for (const index of third) await net.misbehave(index, 'freeload')
    await step('Read, with a third claiming what they dropped', read)

    // The liars go first, a quarter of the peers at a time.
    const doomed = [...new Set([...third, ...range(PEERS).reverse()])]
    for (const wave of range(WAVES)) {
      const leaving = doomed.slice((wave * PEERS) / WAVES, ((wave + 1) * PEERS) / WAVES)
      await step(`Replace ${leaving.length} peers`, async () => {
        await replace(net, leaving)
        return status()
      })
      await step('Repair', async () => {
        await mend(net)
        return status()
      })
    }
    assert(running(net).every(({ index }) => index >= PEERS))
    await step('Read, with no first peer left', read)
    const stripe = groups.filter((key) => key.split('/')[1] === groups[0].split('/')[1])
    for (const key of stripe.slice(0, 2)) await destroyGroup(net, key)
    await step('Read, with two groups destroyed', read)
    await destroyGroup(net, stripe[2])
    const fail = async () => {
      await assert.rejects(read, { code: 'UNAVAILABLE' })
      return 'UNAVAILABLE'
    }
    await step('Read, with three destroyed', fail)
    await net.misbehave(running(net).at(-1).index, 'silent')
    await step('The same, with one peer silent', fail)
    for (const { index } of running(net).slice(-third.length)) await net.misbehave(index, 'silent')
    await step('The same, with a third silent', fail)
    printTable(`Archives on ${PEERS} peers`, rows)
  } finally {
    await net.stop()
  }
}
