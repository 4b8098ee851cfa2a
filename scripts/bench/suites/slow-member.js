// How fast a client writes to four members when one of them is behind `dsl`, as a share of its speed when none is.
import { randomBytes } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import { createDevnet } from '../../../dist/devnet/index.js'
import { createPeer } from '../../../dist/index.js'
import { median, millisecondsOf } from '../measure.js'
import { printTable } from '../table.js'

const MEMBERS = 4
const ROUNDS = 5
const LOOK_UPS = 5
const PAUSE_MS = 1500
const LOADS = [
  { name: '15 puts of 1 kB in turn', puts: 15, bytes: 1000 },
  { name: '2 puts of 4 MB in turn', puts: 2, bytes: 4_000_000 },
]

export default async function slowMember() {
  const net = await createDevnet({ peers: MEMBERS, shards: MEMBERS })
  const client = await createPeer({ join: net.invite })
  const leader = () => net.peers.findIndex(({ id }) => id === client.info().leader)
  const places = { none: () => undefined, member: () => (leader() + 1) % MEMBERS, leader }

  /** A line does not change in real life, so the peers get time to forget the fast one. */
  async function slowDown(index) {
    await net.setLine(index, 'dsl')
    for (let time = 0; time < LOOK_UPS; time++) await net.refresh()
    await setTimeout(PAUSE_MS)
  }

  async function timeOf({ puts, bytes }, slow) {
    if (slow !== undefined) await slowDown(slow)
    const files = []
    const ms = await millisecondsOf(async () => {
      for (let put = 0; put < puts; put++) files.push(await client.put(randomBytes(bytes)))
    })
    if (slow !== undefined) await net.setLine(slow, undefined)
    // So that its healing takes no time from the next round.
    await Promise.all(files.map(({ id }) => client.delete(id)))
    return ms
  }

  try {
    const rows = []
    for (const load of LOADS) {
      await timeOf(load)
      const times = { none: [], member: [], leader: [] }
      for (let round = 0; round < ROUNDS; round++)
        for (const [name, place] of Object.entries(places)) times[name].push(await timeOf(load, place()))
      const share = (name) => (median(times.none) / median(times[name])).toFixed(2)
      rows.push({
        Load: load.name,
        'None is slow': `${Math.round(median(times.none))} ms`,
        'One is slow': share('member'),
        'The leader is, at first': share('leader'),
      })
    }
    printTable(`Write speed with a member behind dsl, median of ${ROUNDS}`, rows)
  } finally {
    await client.stop()
    await net.stop()
  }
}
