import { asBuffer, u64 } from '../../base/bytes.ts'
import { present } from '../../base/errors.ts'
import { hashFor } from '../../crypto/hash.ts'

function bitsOf(purpose: string, output: Uint8Array, counter: number): bigint {
  return asBuffer(hashFor(`log-lot/${purpose}`, u64(counter), output)).readBigUInt64BE()
}

/** The paper's P: a number in [0, 1) from a VRF output. */
export function uniform(purpose: string, output: Uint8Array): number {
  return Number(bitsOf(purpose, output, 0) >> 11n) / 2 ** 53
}

/** The paper's Q: up to `count` of `items`, none twice. */
export function sample<T>(purpose: string, output: Uint8Array, items: readonly T[], count: number): T[] {
  const left = [...items]
  const chosen: T[] = []
  while (chosen.length < count && left.length > 0) {
    const at = Number(bitsOf(purpose, output, chosen.length) % BigInt(left.length))
    chosen.push(present(left.splice(at, 1)[0]))
  }
  return chosen
}
