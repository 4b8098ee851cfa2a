// A timestamp is a string of bytes that sorts as writes are ordered. The empty one is below all others.
import { asBuffer, compareBytes, concat } from '../base/bytes.ts'
import { MAX_SEALED_BYTES } from './limits.ts'
import { isSameMac, mac, MAC_BYTES } from './macs.ts'

/** The fields, most significant first. */
export interface StampFields {
  /** Of the generation in which the write began. */
  move: number
  counter: number
  /** Random, and new for each write. */
  writer: Uint8Array
  /** Set when a write that a move cut short is made again: it then sorts just above its first try. */
  resumed: boolean
  /** Of the encrypted value; 0 for a deletion. */
  length: number
}

export const WRITER_BYTES = 16
const AT = { move: 0, counter: 4, writer: 10, resumed: 26, length: 27, tag: 31 }
const COUNTER_BYTES = AT.writer - AT.counter

export function makeStamp(fields: StampFields, clockKey: Uint8Array, register: Uint8Array): Uint8Array {
  const body = Buffer.alloc(AT.tag)
  body.writeUInt32BE(fields.move, AT.move)
  body.writeUIntBE(fields.counter, AT.counter, COUNTER_BYTES)
  body.set(fields.writer, AT.writer)
  body.writeUInt8(Number(fields.resumed), AT.resumed)
  body.writeUInt32BE(fields.length, AT.length)
  return concat([body, mac('kv-stamp', clockKey, register, body)])
}

export function fieldsOf(stamp: Uint8Array): StampFields {
  const bytes = asBuffer(stamp)
  return {
    move: bytes.readUInt32BE(AT.move),
    counter: bytes.readUIntBE(AT.counter, COUNTER_BYTES),
    writer: stamp.subarray(AT.writer, AT.resumed),
    resumed: bytes.readUInt8(AT.resumed) !== 0,
    length: bytes.readUInt32BE(AT.length),
  }
}

export function isStamp(bytes: Uint8Array): boolean {
  return bytes.length === AT.tag + MAC_BYTES && fieldsOf(bytes).length <= MAX_SEALED_BYTES
}

/** Whether a writer made it. Writers build only on such stamps, so nobody can make the counter skip. */
export function isGenuine(stamp: Uint8Array, clockKey: Uint8Array, register: Uint8Array): boolean {
  return isSameMac(stamp.subarray(AT.tag), mac('kv-stamp', clockKey, register, stamp.subarray(0, AT.tag)))
}

export function isDeletion(stamp: Uint8Array): boolean {
  return fieldsOf(stamp).length === 0
}

export function isBelow(stamp: Uint8Array, other: Uint8Array): boolean {
  return compareBytes(stamp, other) < 0
}

export function highestFirst<T extends { stamp: Uint8Array }>(items: Iterable<T>): T[] {
  return [...items].sort((a, b) => compareBytes(b.stamp, a.stamp))
}
