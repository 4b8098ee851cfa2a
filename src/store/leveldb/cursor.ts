/** A key as LevelDB wrote it. Of two entries for one key, the higher `sequence` counts. */
export interface Entry {
  key: string
  sequence: number
  /** `undefined` marks a deletion. */
  value: Buffer | undefined
}

/** Reads LevelDB's numbers and strings. It throws a `RangeError` at the end of its bytes. */
export class Cursor {
  at = 0
  readonly #bytes: Buffer

  constructor(bytes: Buffer) {
    this.#bytes = bytes
  }

  get isDone(): boolean {
    return this.at === this.#bytes.length
  }

  byte(): number {
    return this.#bytes.readUInt8(this.at++)
  }

  varint(): number {
    for (let value = 0, unit = 1; ; unit *= 128) {
      const byte = this.byte()
      value += (byte & 127) * unit
      if (byte < 128) return value
    }
  }

  /** With no length given, it is read first. */
  bytes(length = this.varint()): Buffer {
    if (!(this.at + length <= this.#bytes.length)) throw new RangeError('A string runs past the end')
    return this.#bytes.subarray(this.at, (this.at += length))
  }
}
