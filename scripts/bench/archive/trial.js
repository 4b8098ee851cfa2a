// An archive on a devnet in this process, and a table of what was done to it.
import assert from 'node:assert'
import { randomBytes } from 'node:crypto'
import { sum } from '../../../dist/base/lists.js'
import { LocalDevnet } from '../../../dist/devnet/local-devnet.js'
import { createPeer } from '../../../dist/index.js'
import { holdersByGroup, running } from '../../../test/archive/turnover.js'
import { millisecondsOf } from '../measure.js'
import { printTable } from '../table.js'

/** From 160 on, the code is the full 32 of 80. */
export const PEERS = Number(process.env.PEERS ?? 200)

/** Has a client store `mebibytes` and stop, and then runs `script`. */
export async function trial(title, mebibytes, script) {
  const net = await LocalDevnet.start({ peers: PEERS, committee: 1, transport: 'memory', seed: 1 })
  const file = randomBytes(mebibytes * 2 ** 20)
  const rows = []
  let id
  const step = async (name, work) => {
    let result
    const ms = await millisecondsOf(async () => (result = await work()))
    rows.push({ Step: name, Result: result, Time: `${(ms / 1000).toFixed(1)} s` })
    console.error(Object.values(rows.at(-1)).join(': '))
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
    await step(`Put ${mebibytes} MiB, and stop the writer`, async () => {
      const writer = await createPeer({ join: net.invite })
      id = (await writer.put(file, { class: 'archive', epochs: 5 }).finally(() => writer.stop())).id
      const stored = sum(running(net).map((peer) => peer.running.pieces.usage.bytes))
      return `stored ${(stored / file.length).toFixed(3)}×`
    })
    await script({ net, groups: [...(await holdersByGroup(net)).keys()], step, read, status })
    printTable(`${title}, on ${PEERS} peers`, rows)
  } finally {
    await net.stop()
  }
}
