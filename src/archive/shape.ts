import { KiB, MiB } from '../base/bytes.ts'
import { ensure } from '../base/errors.ts'

/** The outer code: a stripe becomes ten chunks, of which any eight give it back. */
export const CHUNKS_NEEDED = 8
export const CHUNKS_PER_STRIPE = 10

/** The inner code: K and R of the paper. */
export interface Redundancy {
  needed: number
  wanted: number
}

export interface Shape extends Redundancy {
  fragmentBytes: number
}

export const FULL_REDUNDANCY: Redundancy = { needed: 32, wanted: 80 }
export const MAX_FRAGMENT_BYTES = 256 * KiB
export const MAX_STRIPE_BYTES = 32 * MiB
/** The fountain's block. */
const FRAGMENT_STEP = 256
/** Sizes are rounded up to so many leading bits, which hides the rest for at most 3% of one stripe. */
const SIZE_BITS = 6

/** A group takes at most half of the peers, so that repair has somewhere to go, but ten if there are ten. */
export function redundancyFor(peers: number): Redundancy {
  if (peers < 5) return { needed: 1, wanted: Math.min(3, peers) }
  const fifths = peers < 10 ? 1 : Math.min(FULL_REDUNDANCY.wanted / 5, Math.max(2, Math.floor(peers / 10)))
  return { needed: 2 * fifths, wanted: 5 * fifths }
}

/** With so many holders, enough are honest even if a third of the group is not. */
export function leastHolders({ needed, wanted }: Redundancy): number {
  return needed + Math.floor((wanted - 1) / 3)
}

/** So many members that agree on a chunk include K honest ones, who fix it, unless most of the group lies. */
export function votersNeeded({ needed, wanted }: Redundancy): number {
  return needed + Math.floor(wanted / 2)
}

export function stripeBytesFor({ needed }: Redundancy): number {
  return Math.min(MAX_STRIPE_BYTES, CHUNKS_NEEDED * needed * MAX_FRAGMENT_BYTES)
}

export function shapeFor(size: number, { needed, wanted }: Redundancy): Shape {
  const steps = Math.max(1, Math.ceil(size / (CHUNKS_NEEDED * needed * FRAGMENT_STEP)))
  const grain = 2 ** Math.max(0, 32 - Math.clz32(steps) - SIZE_BITS)
  return { needed, wanted, fragmentBytes: Math.ceil(steps / grain) * grain * FRAGMENT_STEP }
}

export function paddedBytes({ needed, fragmentBytes }: Shape): number {
  return CHUNKS_NEEDED * needed * fragmentBytes
}

/** A fragment and its header, most of which is the witness list. */
export function pieceBytes({ wanted, fragmentBytes }: Shape): number {
  return fragmentBytes + 64 * wanted + 512
}

export function storedBytes(shape: Shape): number {
  return CHUNKS_PER_STRIPE * shape.wanted * pieceBytes(shape)
}

export function checkShape({ needed, wanted, fragmentBytes }: Shape): void {
  const codes =
    needed >= 1 && needed <= FULL_REDUNDANCY.needed && wanted >= needed && wanted <= FULL_REDUNDANCY.wanted
  const fits = fragmentBytes > 0 && fragmentBytes <= MAX_FRAGMENT_BYTES && fragmentBytes % FRAGMENT_STEP === 0
  ensure(
    codes && fits,
    'INVALID_INPUT',
    `No stripe has ${needed} of ${wanted} fragments of ${fragmentBytes} bytes`,
  )
}
