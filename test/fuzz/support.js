import { expect } from 'vitest'
import { MiB } from '../../src/base/bytes.ts'
import { HoldfastError } from '../../src/base/errors.ts'

/** `npm run fuzz` sets these. `npm test` always runs the same few cases. */
export const SEED = Number(process.env.FUZZ_SEED ?? 1)
export const EFFORT = Number(process.env.FUZZ_EFFORT ?? 1)

const MAX_GROWTH = 96 * MiB

export function isCoded(error) {
  return error instanceof HoldfastError && error.code !== 'INTERNAL'
}

function memoryInUse() {
  const { heapUsed, arrayBuffers } = process.memoryUsage()
  return heapUsed + arrayBuffers
}

/** Fails if `work` takes far more memory than any input here can excuse. */
export async function withinMemory(describe, work) {
  const before = memoryInUse()
  const result = await work()
  const growth = memoryInUse() - before
  if (growth > MAX_GROWTH) expect.fail(`${describe()} took ${Math.round(growth / MiB)} MiB`)
  return result
}

export function shown(input) {
  return (input instanceof Uint8Array ? Buffer.from(input).toString('hex') : JSON.stringify(input))?.slice(
    0,
    600,
  )
}
