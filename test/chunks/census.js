// Where chunks are and where they belong, worked out apart from the service's own code.
import assert from 'node:assert'
import { createHash } from 'node:crypto'

const PREFIX = 'chunks/1/'
const bitsOf = (hex) => parseInt(hex.slice(0, 8), 16).toString(2).padStart(32, '0')

export function positionBits(publicKey) {
  const multihash = Buffer.concat([Buffer.from('002408011220', 'hex'), publicKey])
  return bitsOf(createHash('sha256').update(multihash).digest('hex'))
}

export const running = (net) => net.inhabitants.filter(({ runtime }) => runtime).map(({ index }) => index)

/** The pairs that a peer can read from its disk. */
export async function pairsOn(net, index) {
  const { pieces } = net.at(index).running
  const keys = []
  for await (const name of pieces.keys({ prefix: PREFIX }))
    if (await pieces.get(name).catch(() => undefined)) keys.push(name.slice(PREFIX.length))
  return keys
}

export async function allPairs(net) {
  const lists = await Promise.all(running(net).map((index) => pairsOn(net, index)))
  return [...new Set(lists.flat())].sort()
}

/** Maps each neighbourhood's prefix to its peers. */
export function neighbourhoods(net, peers = running(net), prefix = '') {
  const halves = ['0', '1'].map((bit) =>
    peers.filter((index) => positionBits(net.at(index).key).startsWith(prefix + bit)),
  )
  if (halves.some(({ length }) => length < 8)) return new Map([[prefix, peers]])
  return new Map(halves.flatMap((half, bit) => [...neighbourhoods(net, half, prefix + bit)]))
}

/** Each of the peers must hold all the pairs of its neighbourhood, and no others. */
export async function assertWhole(net, pairs, peers = running(net)) {
  assert(pairs.length > 0)
  for (const [prefix, members] of neighbourhoods(net, peers)) {
    const due = pairs.filter((key) => bitsOf(key).startsWith(prefix))
    for (const index of members) {
      const held = await pairsOn(net, index)
      assert(
        held.join() === due.join(),
        `Peer ${index} holds ${held.length} pairs, not the ${due.length} under "${prefix}"`,
      )
    }
  }
}

/** Adds a peer whose position starts with these bits. */
export function addPeerUnder(net, prefix) {
  const { layout } = net
  const index = net.inhabitants.length
  const usual = layout.keysOf.bind(layout)
  let tries = 0
  while (!positionBits(usual(`${index}/${tries}`).publicKey).startsWith(prefix)) tries++
  layout.keysOf = (asked) => usual(asked === index ? `${index}/${tries}` : asked)
  return net.addPeer()
}
