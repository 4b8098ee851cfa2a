import { EmulatedLine } from '../../src/devnet/line/emulated-line.ts'
import { peerOf } from '../../src/peer/peer.ts'
import { startRuntime } from '../../src/peer/runtime.ts'

/**
 * As `createPeer`, behind a line as `setLine` takes it; `{}` is one without limits. The peer also has `runtime`
 * and `emulatedLine`, with `set(line)`, `cut('stall' | 'reset' | 'move')`, `restore()` and `up.carried`.
 */
export async function createPeerBehind(line, options) {
  const emulatedLine = new EmulatedLine(line)
  const runtime = await startRuntime(options, { wrapTransport: emulatedLine.wrapTransport })
  return Object.assign(peerOf(runtime), { emulatedLine, runtime })
}

/** Prints how much of the line a transfer used. It is not checked, since a whole network shares the machine. */
export async function timedOnLine(what, perSecond, transfer, size) {
  const from = performance.now()
  const result = await transfer()
  const [bytes, seconds] = [size ?? result.size, (performance.now() - from) / 1000]
  const share = Math.round((100 * bytes) / perSecond / seconds)
  console.log(`${what}: ${(bytes / 1e6).toFixed(1)} MB in ${seconds.toFixed(1)} s, ${share}% of the line`)
  return result
}
