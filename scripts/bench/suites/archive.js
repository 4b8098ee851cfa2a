// An archive among liars and under attack, and what the chunk cache saves.
import assert from 'node:assert'
import { requestRepair } from '../../../dist/archive/protocol.js'
import { fromHex } from '../../../dist/base/bytes.js'
import { range, sum } from '../../../dist/base/lists.js'
import { FragmentHeader } from '../../../dist/generated/archive.js'
import { destroyGroup, roundOf, running } from '../../../test/archive/turnover.js'
import { PEERS, trial } from '../archive/trial.js'

const REPAIRS = 17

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
  const hits = warm.filter((cost) => cost < cold / 2).length
  const kib = (bytes) => `${Math.round(bytes / 1024)} KiB`
  return `cold ${kib(cold)}; warm ${kib(mean)} on average (${(cold / mean).toFixed(1)}×), a hit ${kib(best)} (${(cold / best).toFixed(1)}×), ${hits} of ${warm.length} hits`
}

/** By a bare request: a whole round would also replace every liar, in each of the asker's groups. */
async function repairAmong(net, liars, key) {
  const [asker, victim] = holdersOf(net, key).filter(({ index }) => !liars.includes(index))
  const [header, lost] = await victim.running.pieces.getAll(key)
  await victim.running.pieces.delete(key)
  const [lease, chunk] = key.split('/').slice(1).map(fromHex)
  const stamp = { lease, chunk, seals: FragmentHeader.decode(header).seals }
  await asker.running.network.call(victim.key, requestRepair, {
    stamp,
    height: 0,
    accused: [],
    candidates: [],
  })
  assert(Buffer.from(lost).equals(await victim.running.pieces.get(key, 1)))
  return 'the true fragment'
}

export default function archive() {
  return trial('An archive under attack', 32, async ({ net, groups, step, read, status }) => {
    await step('Status', status)
    await step('Read', read)
    await step(`${REPAIRS} repairs in one group`, () => repairTraffic(net, groups[0]))

    const third = range(Math.floor(PEERS / 3)).map((at) => 1 + 3 * at)
    const turn = (indexes, behaviour) => Promise.all(indexes.map((index) => net.misbehave(index, behaviour)))
    await turn(third, 'corrupt')
    await step('Read, with a third sending false fragments', read)
    await step('Repair among them', () => repairAmong(net, third, groups[1]))
    await turn(third, 'freeload')
    await step('Read, with a third claiming what they dropped', read)

    const stripe = groups.filter((key) => key.split('/')[1] === groups[0].split('/')[1])
    for (const key of stripe.slice(0, 2)) await destroyGroup(net, key)
    await step('Read, with two groups destroyed as well', read)
    await destroyGroup(net, stripe[2])
    const fail = () => assert.rejects(read, { code: 'UNAVAILABLE' }).then(() => 'UNAVAILABLE')
    await step('Read, with three destroyed', fail)
    await turn(third, 'honest')
    await turn([1], 'silent')
    await step('The same, with no liars but one peer silent', fail)
    await turn(third, 'silent')
    await step('The same, with a third silent', fail)
  })
}
