// Seeded changes to valid input. Protobuf is changed field by field, so that most mutants still decode.
import { seededRandom } from '../support/timeline.js'

const EDGES = [0, 1, 2, 127, 128, 255, 1000, 65_535, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1, 2 ** 32, 2 ** 53].map(
  BigInt,
)
const NUMBERS = [...EDGES, 2n ** 63n, 2n ** 64n - 1n]
const LENGTHS = [0, 1, 31, 32, 33, 64, 1000]
const WORDS = [
  '',
  '/',
  '..',
  '\0',
  '-1',
  '1e999',
  '9'.repeat(30),
  '%',
  '%00',
  '__proto__',
  '\ud800',
  '💾',
  ' ',
  '"',
  ',',
]
const MAX_BYTES = 256 * 1024
const MAX_KNOWN = 4096
const [VARINT, DELIMITED] = [0, 2]

export class Mutator {
  /** Fields of all the samples, which make keys and ids that exist likely. */
  #known = []

  constructor(seed) {
    this.random = seededRandom(seed)
  }

  bytes(sample) {
    let mutant = Buffer.from(sample)
    do mutant = this.#once(mutant)
    while (this.random.chance(0.3))
    return mutant
  }

  /** A mutant that still decodes. Any other would only reset its stream, and end the requests beside it. */
  message(codec, sample, maxBytes = Infinity) {
    for (let tries = 0; tries < 20; tries++) {
      const mutant = this.bytes(sample)
      try {
        codec.decode(mutant)
        if (mutant.length <= maxBytes) return mutant
      } catch {
        continue
      }
    }
    return new Uint8Array(0)
  }

  text(sample) {
    const { below, pick, chance } = this.random
    if (chance(0.3)) return this.#raw(Buffer.from(sample)).toString()
    const at = below(sample.length + 1)
    const insertion = chance(0.1)
      ? pick(WORDS).repeat(5000)
      : chance(0.5)
        ? pick(WORDS)
        : (pick([...sample]) ?? '')
    return sample.slice(0, at) + insertion + sample.slice(at + below(3))
  }

  /** Of a value that JSON can hold. */
  json(sample) {
    const { pick, chance } = this.random
    const keys = typeof sample === 'object' && sample !== null ? Object.keys(sample) : []
    if (keys.length === 0 || chance(0.15)) {
      if (typeof sample === 'string' && chance(0.7)) return this.text(sample)
      return pick([null, true, -1, 0.5, 2 ** 53, 1e308, '', '#', [], {}, [sample, sample], { $ref: '#' }])
    }
    const key = pick(keys)
    const copy = structuredClone(sample)
    if (chance(0.2)) copy[Array.isArray(copy) ? copy.length : this.text(key)] = sample[pick(keys)]
    else copy[key] = this.json(sample[key])
    return copy
  }

  #once(bytes) {
    const { below, pick, chance } = this.random
    const fields = chance(0.9) ? fieldsOf(bytes) : undefined
    if (fields === undefined) return this.#raw(bytes)
    for (const { value } of fields.slice(0, 8)) {
      if (typeof value !== 'bigint') this.#known[Math.min(this.#known.length, below(MAX_KNOWN))] = value
    }
    const at = below(fields.length)
    const field = fields[at]
    // Zeros are not sent, so a field that is missing must get its turn too.
    if (field === undefined || chance(0.15)) {
      fields.push({ number: 1 + below(8), value: chance(0.7) ? pick(NUMBERS) : this.#raw(Buffer.alloc(32)) })
    } else if (chance(0.12)) fields.splice(at, 1)
    else if (chance(0.14)) {
      const copies = Math.min(pick([1, 40, 2000, 100_000]), MAX_BYTES / encodeField(field).length)
      return Buffer.concat([
        bytes,
        Buffer.alloc(Math.floor(copies) * encodeField(field).length, encodeField(field)),
      ])
    } else if (typeof field.value !== 'bigint') field.value = this.#once(field.value)
    else field.value = BigInt.asUintN(64, chance(0.3) ? field.value + pick([-1n, 1n]) : pick(NUMBERS))
    return Buffer.concat(fields.map(encodeField))
  }

  #raw(bytes) {
    const { below, pick } = this.random
    const at = below(bytes.length)
    const alike = this.#known.filter(({ length }) => length === bytes.length)
    return pick([
      () => Buffer.from(bytes).fill(bytes[at] ^ (1 << below(8)), at, Math.min(bytes.length, at + 1)),
      () =>
        Buffer.from(bytes).fill(pick([0, 0x7f, 0xff]), at, Math.min(bytes.length, at + pick([1, 4, 8, 64]))),
      () => bytes.subarray(0, at),
      () => Buffer.concat([bytes, bytes.subarray(at, at + MAX_BYTES)]),
      () => Buffer.alloc(pick(LENGTHS), below(256)),
      () => pick(alike) ?? Buffer.alloc(0),
    ])()
  }
}

/** `undefined` unless the bytes read as protobuf. */
function fieldsOf(bytes) {
  const fields = []
  let at = 0
  const varint = () => {
    let value = 0n
    for (let shift = 0n; at < bytes.length && shift < 70n; shift += 7n) {
      value |= BigInt(bytes[at] & 127) << shift
      if (bytes[at++] < 128) return value
    }
    return undefined
  }
  while (at < bytes.length) {
    const [tag, value] = [Number(varint()), varint()]
    const number = tag >> 3
    if (value === undefined || number < 1 || number > 30) return undefined
    if (tag % 8 === VARINT) fields.push({ number, value })
    else if (tag % 8 !== DELIMITED || at + Number(value) > bytes.length) return undefined
    else fields.push({ number, value: bytes.subarray(at, (at += Number(value))) })
  }
  return fields
}

function encodeField({ number, value }) {
  return typeof value === 'bigint'
    ? Buffer.from([...varintOf(8 * number + VARINT), ...varintOf(value)])
    : Buffer.concat([Buffer.from([...varintOf(8 * number + DELIMITED), ...varintOf(value.length)]), value])
}

function varintOf(number) {
  const value = BigInt(number)
  return value < 128n ? [Number(value)] : [Number(value & 127n) | 128, ...varintOf(value >> 7n)]
}
