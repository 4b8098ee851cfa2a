import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { deferred } from '../../../dist/base/deferred.js'
import { keyPairFromSeed } from '../../../dist/crypto/keys.js'
import { localAddress, parseAddress } from '../../../dist/net/addresses.js'
import { startNode } from '../../../dist/net/node.js'
import { medianTimes } from '../measure.js'

const PROTOCOL = '/bench/sink'
const PIECE = randomBytes(2 ** 20)
const PIECES = 128

/** The milliseconds that a byte takes on one bare libp2p stream, with a peer's TCP, Noise and yamux. */
export async function rawMsPerByte() {
  const listen = [parseAddress(localAddress('tcp'))]
  const [sender, sink] = await Promise.all(
    [0, 1].map(() => startNode({ keys: keyPairFromSeed(), listen, bootstrap: [], allowsPeer: () => true })),
  )
  let missing, arrival
  await sink.handle(PROTOCOL, (stream) =>
    stream.addEventListener('message', ({ data }) => (missing -= data.byteLength) === 0 && arrival.resolve()),
  )
  const stream = await sender.dialProtocol(sink.getMultiaddrs(), PROTOCOL)
  async function pour() {
    missing = PIECES * PIECE.length
    arrival = deferred()
    for (let piece = 0; piece < PIECES; piece++) {
      stream.send(PIECE)
      if (stream.writeBufferLength > 0) await once(stream, 'idle')
    }
    await arrival.promise
  }
  const times = await medianTimes({ pour }, { rounds: 3 })
  await Promise.all([sender.stop(), sink.stop()])
  return times.pour / (PIECES * PIECE.length)
}
