import sodium from 'sodium-native'
import { asBuffer, concat, u64, utf8 } from '../../base/bytes.ts'
import { hash, hashFor, purposeTag } from '../../crypto/hash.ts'

const SUM_BYTES = 2048
const TAG = purposeTag('state-entry')
const NONCE = new Uint8Array(12)
const entryLanes = new Uint8Array(SUM_BYTES)

/**
 * A hash of the whole state that a block updates at the cost of its own changes: the lattice hash
 * of "Securing Update Propagation with Homomorphic Hashing", 1,024 lanes of 16 bits. An entry's
 * lanes are the ChaCha20 stream under its hash.
 */
export class StateSum {
  /** The bytes of all keys and values, which bounds the download of a checkpoint. */
  stateBytes: number
  readonly lanes: Buffer

  constructor(lanes: Uint8Array = new Uint8Array(SUM_BYTES), stateBytes = 0) {
    this.lanes = asBuffer(concat([lanes]))
    this.stateBytes = stateBytes
  }

  get hash(): Uint8Array {
    return hashFor('state', this.lanes)
  }

  replace(key: string, before: Uint8Array | undefined, after: Uint8Array | undefined): void {
    if (before !== undefined) this.#mix(utf8(key), before, -1)
    if (after !== undefined) this.#mix(utf8(key), after, 1)
  }

  #mix(key: Uint8Array, value: Uint8Array, sign: 1 | -1): void {
    sodium.crypto_stream_chacha20_ietf(entryLanes, NONCE, hash(TAG, u64(key.length), key, value))
    const entry = viewOf(entryLanes)
    const lanes = viewOf(this.lanes)
    for (let at = 0; at < SUM_BYTES; at += 2) {
      lanes.setUint16(at, lanes.getUint16(at, true) + sign * entry.getUint16(at, true), true)
    }
    this.stateBytes += sign * (key.length + value.length)
  }
}

function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
}
