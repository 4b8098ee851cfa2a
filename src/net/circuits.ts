// libp2p's circuit relay reads as fast as the sender sends, and keeps whatever the receiver has yet to take.
import type { CircuitRelayService } from '@libp2p/circuit-relay-v2'
import type { Stream } from '@libp2p/interface'
import { KiB, MiB } from '../base/bytes.ts'

/** What a circuit may hold for its receiver before it stops reading from its sender. */
const HIGH_WATER_BYTES = 256 * KiB
/** What a paused sender may still send. Yamux would let it grow to 16 MiB. */
const WINDOW_BYTES = 2 * MiB
/** A QUIC stream cannot be paused, so a circuit that comes in by one ends at this backlog. */
const MAX_UNREAD_BYTES = 32 * MiB

/** The relay passes one `options` object through both steps of making a circuit. */
interface RelayInsides {
  handleConnect: (hop: { stream: { unwrap(): Stream } }, options: object) => Promise<void>
  stopHop: (stop: unknown, options: object) => Promise<Stream | undefined>
}

/** Makes each circuit's sender wait for its receiver. */
export function withBackpressure(service: CircuitRelayService): CircuitRelayService {
  const relay = service as unknown as RelayInsides
  const [connect, reachDestination] = [relay.handleConnect.bind(relay), relay.stopHop.bind(relay)]
  const destinations = new WeakMap<object, Stream | undefined>()
  relay.stopHop = async (stop, options) => {
    const destination = await reachDestination(stop, options)
    destinations.set(options, destination)
    return destination
  }
  relay.handleConnect = async (hop, options) => {
    await connect(hop, options)
    const destination = destinations.get(options)
    if (destination === undefined) return
    const source = hop.stream.unwrap()
    throttle(source, destination)
    throttle(destination, source)
  }
  return service
}

function throttle(from: Stream, to: Stream): void {
  Object.assign(from, { maxStreamWindowSize: WINDOW_BYTES, maxReadBufferLength: MAX_UNREAD_BYTES })
  let queuedBytes = 0
  const regulate = (): void => {
    const isFull = (): boolean => queuedBytes + to.writeBufferLength > HIGH_WATER_BYTES
    if (from.status !== 'open') return
    if (from.readStatus === 'paused' && !isFull()) from.resume()
    if (from.readStatus === 'readable' && isFull()) from.pause()
  }
  // Never inside `resume()`, which delivers data first and reopens the window afterwards.
  const regulateSoon = (): void => queueMicrotask(regulate)
  from.addEventListener('message', ({ data }) => {
    queuedBytes += data.byteLength
    regulateSoon()
  })
  to.addEventListener('idle', regulateSoon)
  const send = to.send.bind(to)
  to.send = (data) => {
    queuedBytes -= data.byteLength
    return send(data)
  }
  // The relay stops listening when the sender ends, so it must have the rest by then.
  const end = from as Stream & { onRemoteCloseWrite(): void }
  const noteEnd = end.onRemoteCloseWrite.bind(from)
  end.onRemoteCloseWrite = () => {
    if (from.readStatus === 'paused') from.resume()
    noteEnd()
  }
}
