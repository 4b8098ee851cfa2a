import { publicKeyFromRaw } from '@libp2p/crypto/keys'
import type { PeerId } from '@libp2p/interface'
import { peerIdFromPublicKey, peerIdFromString } from '@libp2p/peer-id'
import { NO_BYTES, toHex } from '../base/bytes.ts'
import { HoldfastError } from '../base/errors.ts'
import { cleanPasted } from '../base/pasted.ts'

/** Longer than any spelling of a key. Decoding base 58 takes time with the square of the length. */
const MAX_ID_LENGTH = 128

export function peerIdOf(publicKey: Uint8Array): PeerId {
  return peerIdFromPublicKey(publicKeyFromRaw(publicKey))
}

/** Only an Ed25519 id names a Holdfast peer. */
export function keyOf(peerId: PeerId): Uint8Array | undefined {
  return peerId.type === 'Ed25519' ? peerId.publicKey.raw : undefined
}

/** The key in hex. */
export function nameOf(peerId: PeerId): string {
  return toHex(keyOf(peerId) ?? NO_BYTES)
}

export function parsePeerId(text: string): Uint8Array {
  try {
    const key = keyOf(peerIdFromString(cleanPasted(text).slice(0, MAX_ID_LENGTH)))
    if (key !== undefined) return key
  } catch {
    // Reported below, with an example.
  }
  throw new HoldfastError(
    'INVALID_ID',
    'That is not a peer id; one starts with 12D3KooW and has 52 characters',
  )
}
