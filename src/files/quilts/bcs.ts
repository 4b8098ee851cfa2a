// The little of BCS, Sui's serialisation, that Walrus's quilts use.
import { asBuffer, compareBytes, concat, utf8 } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'

export type Tags = Record<string, string>

export function littleEndian(value: number, length: number): Uint8Array {
  const bytes = Buffer.alloc(length)
  bytes.writeUIntLE(value, 0, length)
  return bytes
}

export function encodeList(items: readonly Uint8Array[]): Uint8Array {
  return concat([encodeLength(items.length), ...items])
}

export function encodeText(text: string): Uint8Array {
  const bytes = utf8(text)
  return concat([encodeLength(bytes.length), bytes])
}

/** A map is sorted by its keys as they are encoded. */
export function encodeTags(tags: Tags): Uint8Array {
  return encodeList(
    Object.entries(tags)
      .map((pair) => concat(pair.map(encodeText)))
      .sort(compareBytes),
  )
}

function encodeLength(length: number): Uint8Array {
  return length < 128
    ? Uint8Array.of(length)
    : concat([Uint8Array.of(length | 128), encodeLength(length >> 7)])
}

export class BcsReader {
  readonly #bytes: Buffer
  #position = 0

  constructor(bytes: Uint8Array) {
    this.#bytes = asBuffer(bytes)
  }

  number(length: number): number {
    return this.#take(length).readUIntLE(0, length)
  }

  text(): string {
    return this.#take(this.#length()).toString()
  }

  list<T>(item: () => T): T[] {
    const items = []
    for (let left = this.#length(); left > 0; left--) items.push(item())
    return items
  }

  tags(): Tags {
    return Object.fromEntries(this.list(() => [this.text(), this.text()] as const))
  }

  #length(): number {
    let length = 0
    for (let weight = 1; ; weight *= 128) {
      const byte = this.number(1)
      length += (byte & 127) * weight
      if (byte < 128 || weight > 2 ** 32) return length
    }
  }

  #take(length: number): Buffer {
    ensureQuilt(this.#position + length <= this.#bytes.length)
    return this.#bytes.subarray(this.#position, (this.#position += length))
  }
}

export function ensureQuilt(isSound: boolean): void {
  ensure(isSound, 'INVALID_INPUT', 'That blob is no quilt')
}
