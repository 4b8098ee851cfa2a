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
