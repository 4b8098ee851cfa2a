// Chunks on real peers: speed, sync traffic, and a peer that holds 200,000 of them.
import assert from 'node:assert'
import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { LocalDevnet } from '../../../dist/devnet/local-devnet.js'
import { millisecondsOf } from '../measure.js'
import { printTable, rate } from '../table.js'

const MiB = 2 ** 20
const chunks = { class: 'chunks' }
const seconds = (ms) => `${(ms / 1000).toFixed(2)} s`

function* randomMebibytes(count) {
  for (let made = 0; made < count; made++) yield randomBytes(MiB)
}

async function putAndGet(peer, mebibytes) {
  let id
  let size = 0
  const put = await millisecondsOf(
    async () => ({ id } = await peer.put(ReadableStream.from(randomMebibytes(mebibytes)), chunks)),
  )
  const get = await millisecondsOf(async () => {
    for await (const bytes of peer.get(id)) size += bytes.length
  })
  assert(size === mebibytes * MiB)
  return { Put: rate(size, put), Get: rate(size, get) }
}

async function onDevnet(options, work) {
  const net = await LocalDevnet.start(options)
  await work(net).finally(() => net.stop())
}

async function neighbourhood(net) {
  const speeds = await putAndGet(net.peers[0], 32)
  await net.settle()
  // The greetings of a round go by `chunks`.
  const sent = () =>
    net.peers.reduce((bytes, peer) => bytes + peer.traffic().snips.sent + peer.traffic().chunks.sent, 0)
  const before = sent()
  const ms = await millisecondsOf(() => net.settle())
  const metadata = sent() - before
  const lists = 8 * 7 * 32 * net.at(0).running.pieces.usage.count
  await net.damage(7, { fraction: 1, how: 'delete' })
  printTable('32 MiB on 8 peers over TCP, all in one process', [
    {
      ...speeds,
      'A round in sync': seconds(ms),
      'Its traffic': `${metadata} bytes`,
      'Less than id lists': `${(lists / metadata).toFixed(0)}×`,
      'Refilling one peer': seconds(await millisecondsOf(() => net.settle())),
    },
  ])
}

async function largeStore(net) {
  const restart = async () => {
    await net.stopPeer(0)
    return seconds(await millisecondsOf(() => net.startPeer(0)))
  }
  const empty = await restart()
  const speeds = await putAndGet(net.peers[0], 780)
  const round = seconds(await millisecondsOf(() => net.settle()))
  const full = await restart()
  const { pieces } = net.at(0).running
  let scans = 0
  const keys = pieces.keys.bind(pieces)
  pieces.keys = (range) => ((scans += Number(range.prefix?.startsWith('chunks'))), keys(range))
  // Longer than upkeep waits before it starts a round.
  await sleep(11_000)
  printTable(`One peer with ${pieces.usage.count} chunks`, [
    {
      ...speeds,
      'A round': round,
      'Restart when empty': empty,
      'Restart when full': full,
      'Scans after it': scans,
    },
  ])
}

export default async function suite() {
  await onDevnet({ peers: 8, committee: 4 }, neighbourhood)
  await onDevnet({ peers: 1 }, largeStore)
}
