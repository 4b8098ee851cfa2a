export const KiB = 1024
export const MiB = 1024 * KiB

export const NO_BYTES: Uint8Array = new Uint8Array(0)

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength)
}

/** A Buffer is not `deepEqual` to a Uint8Array and its `slice` does not copy, so users never get one. */
export function asPlainBytes(bytes: Uint8Array): Uint8Array {
  return new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.byteLength)
}

export function concat(parts: readonly Uint8Array[]): Uint8Array {
  return asPlainBytes(Buffer.concat(parts))
}

/** Saves clearing bytes that the caller is sure to overwrite. */
export function unsetBytes(length: number): Uint8Array {
  return asPlainBytes(Buffer.allocUnsafeSlow(length))
}

/** Returns how many bytes it wrote. */
export function joinInto(target: Uint8Array, parts: readonly Uint8Array[]): number {
  let filled = 0
  for (const part of parts) {
    target.set(part, filled)
    filled += part.length
  }
  return filled
}

export function equalBytes(a: Uint8Array, b: Uint8Array): boolean {
  return Buffer.compare(a, b) === 0
}

export function compareBytes(a: Uint8Array, b: Uint8Array): number {
  return Buffer.compare(a, b)
}

export function utf8(text: string): Uint8Array {
  return asPlainBytes(Buffer.from(text))
}

export function toHex(bytes: Uint8Array): string {
  return asBuffer(bytes).toString('hex')
}

/** Without repeats, in the order in which they first come. */
export function distinctKeys(keys: readonly Uint8Array[]): Uint8Array[] {
  return [...new Map(keys.map((key) => [toHex(key), key])).values()]
}

export function fromHex(text: string): Uint8Array {
  return asPlainBytes(Buffer.from(text, 'hex'))
}

export function toBase64Url(bytes: Uint8Array): string {
  return asBuffer(bytes).toString('base64url')
}

/** Gives `undefined` unless `text` is the one canonical spelling of some bytes. */
export function fromBase64Url(text: string): Uint8Array | undefined {
  const bytes = Buffer.from(text, 'base64url')
  return bytes.toString('base64url') === text ? asPlainBytes(bytes) : undefined
}

/** Eight bytes, big-endian, so that numbers sort as their bytes do. */
export function u64(value: number): Uint8Array {
  const bytes = Buffer.allocUnsafe(8)
  bytes.writeBigUInt64BE(BigInt(value))
  return bytes
}

/** A bit for each of `length` indexes, lowest first, set for those given. */
export function toBitmap(indexes: Iterable<number>, length: number): Uint8Array {
  const bitmap = new Uint8Array(Math.ceil(length / 8))
  for (const index of indexes) bitmap[index >> 3] = (bitmap[index >> 3] ?? 0) | (1 << (index & 7))
  return bitmap
}

export function hasBit(bitmap: Uint8Array | undefined, index: number): boolean {
  return ((bitmap?.[index >> 3] ?? 0) & (1 << (index & 7))) !== 0
}
