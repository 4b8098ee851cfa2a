import { createHash } from 'node:crypto'
import { compareBytes } from '../base/bytes.ts'

// An Ed25519 peer id is the identity multihash of the protobuf-wrapped key.
const PEER_ID_PREFIX = Uint8Array.of(0x00, 0x24, 0x08, 0x01, 0x12, 0x20)

/** Where the Kademlia DHT places a key. */
export function positionOf(key: Uint8Array): Uint8Array {
  return createHash('sha256').update(key).digest()
}

export function positionOfPeer(publicKey: Uint8Array): Uint8Array {
  return positionOf(Uint8Array.of(...PEER_ID_PREFIX, ...publicKey))
}

/** Nearest to `target` first, by XOR distance. */
export function byDistance<T>(
  items: readonly T[],
  position: (item: T) => Uint8Array,
  target: Uint8Array,
): T[] {
  return items
    .map((item) => ({ item, distance: position(item).map((byte, at) => byte ^ (target[at] ?? 0)) }))
    .sort((a, b) => compareBytes(a.distance, b.distance))
    .map(({ item }) => item)
}
