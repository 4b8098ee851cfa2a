import { Socket } from 'node:net'
import type { ConnectionEncrypter, MessageStream, SecuredConnection } from '@libp2p/interface'
import { Uint8ArrayList } from 'uint8arraylist'
import { KiB } from '../base/bytes.ts'
import { toError } from '../base/errors.ts'
import { nameOf } from './peer-ids.ts'

const FULL_BATCH_BYTES = 32 * KiB
/** A quarter of the smallest window that yamux allows, so that no sender ever waits for it. */
const MAX_HELD_CREDIT = 64 * KiB
const MAX_HELD_UPDATES = 64
/** A header starts with the version, the type and the flags. */
const YAMUX = { headerBytes: 12, windowUpdate: 0x0001_0000, goAway: 0x0003_0000 }

/**
 * Makes what a connection sends in one turn of the event loop share a Noise message and a system call.
 * Yamux answers every frame with a window update, which would double the messages; those wait for company.
 * `onReceived` sees bytes as they come, which the layers above show only in whole frames.
 */
export function withBatching<Encrypter extends ConnectionEncrypter>(
  encrypter: Encrypter,
  onReceived: (name: string, bytes: number) => void,
): Encrypter {
  for (const side of ['secureInbound', 'secureOutbound'] as const) {
    const secure = encrypter[side].bind(encrypter)
    encrypter[side] = async (raw: MessageStream, options): Promise<SecuredConnection> => {
      const secured = await secure(raw, options)
      const name = nameOf(secured.remotePeer)
      raw.addEventListener('message', ({ data }) => onReceived(name, data.byteLength))
      batchWrites(
        secured.connection,
        'socket' in raw && raw.socket instanceof Socket ? raw.socket : undefined,
      )
      return secured
    }
  }
  return encrypter
}

function batchWrites(connection: MessageStream, socket: Socket | undefined): void {
  const sendNow = connection.send.bind(connection)
  let batch = new Uint8ArrayList()
  let held = { updates: 0, credit: 0 }
  let flushing: NodeJS.Immediate | undefined

  function flush(): void {
    const full = batch
    clearImmediate(flushing)
    flushing = undefined
    batch = new Uint8ArrayList()
    held = { updates: 0, credit: 0 }
    if (full.byteLength === 0 || connection.status !== 'open') return
    socket?.cork()
    try {
      sendNow(full)
    } catch (error) {
      connection.abort(toError(error))
    } finally {
      socket?.uncork()
    }
  }

  function canWait(credit: number): boolean {
    return ++held.updates < MAX_HELD_UPDATES && (held.credit += credit) < MAX_HELD_CREDIT
  }

  connection.send = (data) => {
    // A closed connection throws, as its callers expect.
    if (connection.status !== 'open') return sendNow(data)
    const header = data.byteLength === YAMUX.headerBytes ? new Uint8ArrayList(data) : undefined
    const kind = header?.getUint32(0)
    batch.append(data)
    // After its farewell, libp2p closes the socket in the same turn.
    if (batch.byteLength >= FULL_BATCH_BYTES || kind === YAMUX.goAway) flush()
    else if (kind !== YAMUX.windowUpdate || !canWait(header?.getUint32(8) ?? 0))
      flushing ??= setImmediate(flush)
    return !connection.writableNeedsDrain
  }
}
