import { createCipheriv, createDecipheriv } from 'node:crypto'
import { asPlainBytes, concat, KiB, u64 } from '../../base/bytes.ts'
import { HoldfastError, present } from '../../base/errors.ts'
import { inSegments } from '../../base/segments.ts'
import { hashFor } from '../../crypto/hash.ts'
import type { OpenFile } from '../storage-class.ts'

const CIPHER = 'aes-256-gcm'
const NONCE_BYTES = 12
const TAG_BYTES = 16
const OVERHEAD = NONCE_BYTES + TAG_BYTES
export const BLOCK_BYTES = 64 * KiB
const SEALED_BLOCK_BYTES = BLOCK_BYTES + OVERHEAD

export function sealedSize(size: number): number {
  return size + OVERHEAD * Math.max(1, Math.ceil(size / BLOCK_BYTES))
}

export function plainSize(sealed: number): number {
  const rest = Math.max(0, (sealed % SEALED_BLOCK_BYTES) - OVERHEAD)
  return Math.floor(sealed / SEALED_BLOCK_BYTES) * BLOCK_BYTES + rest
}

/**
 * Authenticated encryption under one file's key. A nonce is a keyed hash of what it seals, so a resumed
 * put gives the same bytes again, and yet a file that has changed meanwhile repeats no nonce.
 */
export class FileCipher {
  readonly #cipherKey: Uint8Array
  readonly #nonceKey: Uint8Array

  constructor(key: Uint8Array) {
    this.#cipherKey = hashFor('file-cipher', key)
    this.#nonceKey = hashFor('file-nonces', key)
  }

  /** What was sealed for one `place` opens in no other. */
  seal(place: Uint8Array, plain: Uint8Array): Uint8Array {
    const nonce = hashFor('file-nonce', this.#nonceKey, u64(place.length), place, plain).subarray(
      0,
      NONCE_BYTES,
    )
    const cipher = createCipheriv(CIPHER, this.#cipherKey, nonce).setAAD(place)
    return concat([nonce, cipher.update(plain), cipher.final(), cipher.getAuthTag()])
  }

  unseal(place: Uint8Array, sealed: Uint8Array): Uint8Array | undefined {
    if (sealed.length < OVERHEAD) return undefined
    const decipher = createDecipheriv(CIPHER, this.#cipherKey, sealed.subarray(0, NONCE_BYTES))
    decipher.setAAD(place).setAuthTag(sealed.subarray(-TAG_BYTES))
    const plain = decipher.update(sealed.subarray(NONCE_BYTES, -TAG_BYTES))
    try {
      decipher.final()
      return asPlainBytes(plain)
    } catch {
      return undefined
    }
  }

  async *sealStream(bytes: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    let index = 0
    let held: Uint8Array | undefined
    for await (const block of inSegments(bytes, BLOCK_BYTES)) {
      if (held !== undefined) yield this.seal(placeOf(index++, false), held)
      held = block
    }
    yield this.seal(placeOf(index, true), present(held))
  }

  /** A read fetches only the blocks that its range touches. */
  opened(sealed: OpenFile): OpenFile {
    const size = plainSize(sealed.size)
    if (sealedSize(size) !== sealed.size) throw wrongKey()
    const lastIndex = Math.ceil(sealed.size / SEALED_BLOCK_BYTES) - 1
    const unseal = (index: number, block: Uint8Array): Uint8Array | undefined =>
      this.unseal(placeOf(index, index === lastIndex), block)
    return {
      size,
      async *read({ start, end }, signal) {
        let index = Math.min(lastIndex, Math.floor(start / BLOCK_BYTES))
        const endIndex = Math.max(index + 1, Math.ceil(end / BLOCK_BYTES))
        const range = {
          start: index * SEALED_BLOCK_BYTES,
          end: Math.min(sealed.size, endIndex * SEALED_BLOCK_BYTES),
        }
        for await (const block of inSegments(sealed.read(range, signal), SEALED_BLOCK_BYTES)) {
          const plain = unseal(index, block)
          if (plain === undefined) throw wrongKey()
          const offset = index++ * BLOCK_BYTES
          yield plain.subarray(Math.max(0, start - offset), end - offset)
        }
      },
    }
  }
}

/** With its index and the mark of the last, no block can be moved and no file cut short. */
function placeOf(index: number, isLast: boolean): Uint8Array {
  return concat([u64(index), Uint8Array.of(Number(isLast))])
}

function wrongKey(): HoldfastError {
  return new HoldfastError(
    'INVALID_ID',
    'The key in the id does not open this file; check that it was copied exactly',
  )
}
