import { pino } from 'pino'
import { MiB } from '../../src/base/bytes.ts'
import { RawBytes } from '../../src/base/codec.ts'
import { keyPairFromSeed } from '../../src/crypto/keys.ts'
import { EmulatedLine } from '../../src/devnet/line/emulated-line.ts'
import { FrameHeader } from '../../src/generated/requests.ts'
import { localAddress, parseAddress } from '../../src/net/addresses.ts'
import { Network } from '../../src/net/network.ts'
import { stoppedAfterTest } from '../support/cleanup.js'

export const echo = {
  protocol: 'test',
  name: 'echo',
  request: RawBytes,
  response: RawBytes,
  maxRequestBytes: 6 * MiB,
  maxResponseBytes: 6 * MiB,
  timeoutMs: 60_000,
}
export const small = { ...echo, name: 'small', maxRequestBytes: 100, maxResponseBytes: 100 }

export function startNetwork(transport = 'tcp', ...known) {
  return startTuned({}, transport, ...known)
}

export async function startTuned(tuning, transport = 'tcp', ...known) {
  const network = await stoppedAfterTest(
    Network.start({
      keys: keyPairFromSeed(),
      networkId: new Uint8Array(32),
      listen: [parseAddress(localAddress(transport))],
      bootstrap: [],
      ...tuning,
      log: pino({ level: 'silent' }),
    }),
  )
  for (const other of known) await network.node.dial(other.node.getMultiaddrs())
  return network
}

/** A network behind a slow line, such as `'dsl'`. Its `emulatedLine` has `set`, `cut` and `restore`. */
export async function startBehind(line, tuning = {}, transport = 'tcp', ...known) {
  const emulatedLine = new EmulatedLine(line)
  const network = await startTuned(
    { ...tuning, wrapTransport: emulatedLine.wrapTransport },
    transport,
    ...known,
  )
  return Object.assign(network, { emulatedLine })
}

export async function startPair(transport, tuning = {}) {
  const server = await startTuned(tuning, transport)
  await server.serve(echo, (bytes) => bytes)
  return { server, client: await startNetwork(transport, server) }
}

export function frame(header, body = []) {
  const head = FrameHeader.encode({ bodyBytes: body.length, ...header })
  return Uint8Array.of(head.length, ...head, ...body)
}
