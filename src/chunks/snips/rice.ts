// Golomb-Rice coding, with a parameter of its own for each run of values.
import { ensure } from '../../base/errors.ts'

const RUN = 32
const PARAMETER_BITS = 5
const MAX_PARAMETER = 24
/** Values are below this. */
export const RICE_LIMIT = 2 ** MAX_PARAMETER

export function encodeRice(values: Uint32Array): Uint8Array {
  const runs: { run: Uint32Array; parameter: number }[] = []
  let length = 0
  for (let at = 0; at < values.length; at += RUN) {
    const run = values.subarray(at, at + RUN)
    let parameter = 0
    while (bitsFor(run, parameter + 1) < bitsFor(run, parameter)) parameter++
    runs.push({ run, parameter })
    length += PARAMETER_BITS + bitsFor(run, parameter)
  }

  const bytes = new Uint8Array(Math.ceil(length / 8))
  let cursor = 0
  const write = (value: number, bits: number): void => {
    for (let bit = 0; bit < bits; bit++, cursor++)
      bytes[cursor >> 3] = (bytes[cursor >> 3] ?? 0) | (((value >> bit) & 1) << (cursor & 7))
  }
  for (const { run, parameter } of runs) {
    write(parameter, PARAMETER_BITS)
    for (const value of run) {
      cursor += value >> parameter
      write(1, 1)
      write(value, parameter)
    }
  }
  return bytes
}

/** Takes time and memory in proportion to `bytes`, whatever they and `count` are. */
export function decodeRice(bytes: Uint8Array, count: number): Uint32Array {
  const length = 8 * bytes.length
  check(count <= length)
  let cursor = 0
  const read = (bits: number): number => {
    check(cursor + bits <= length)
    let value = 0
    for (let bit = 0; bit < bits; bit++, cursor++)
      value |= (((bytes[cursor >> 3] ?? 0) >> (cursor & 7)) & 1) << bit
    return value
  }
  const values = new Uint32Array(count)
  for (let at = 0, parameter = 0; at < count; at++) {
    if (at % RUN === 0) parameter = read(PARAMETER_BITS)
    check(parameter <= MAX_PARAMETER)
    let quotient = 0
    while (read(1) === 0) quotient++
    check(quotient < RICE_LIMIT >> parameter)
    values[at] = (quotient << parameter) | read(parameter)
  }
  check(length - cursor < 8)
  return values
}

function bitsFor(run: Uint32Array, parameter: number): number {
  let bits = run.length * (parameter + 1)
  for (const value of run) bits += value >> parameter
  return bits
}

function check(isValid: boolean): void {
  ensure(isValid, 'INVALID_INPUT', 'A list of numbers is malformed')
}
