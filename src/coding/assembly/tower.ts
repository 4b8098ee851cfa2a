// GF(2^16) as a tower of two quadratic extensions over GF(16), which the Cantor basis holds as subfields.
//
// An element is x0 + x1·β with halves in GF(256), and each half is y0 + y1·γ with quarters in GF(16). With
// β² = β + c, the product by a + b·β is (P + Q) + (P + S)·β, where P = a·x0, Q = b·c·x1 and
// S = (a + b)(x0 + x1). That is Karatsuba's three products for four, and so nine for sixteen in all.
import { logOf, multiply, powerOf } from './field'

const BETA: u32 = 0x100
const GAMMA: u32 = 0x10

export const PRODUCTS: usize = 9
/** For each product, the quarters whose sum it multiplies: P, Q and S of γ, within those of β. */
export const QUARTERS_OF_PRODUCT = memory.data<u8>([1, 2, 3, 4, 8, 12, 5, 10, 15])

/** Splitting is linear, so the splits of a factor's two bytes add up to its own. */
const BYTE_SPLITS = memory.data(512 * 8, 8)

/** The factor of P, Q or S, in the subfield of `root` elements. Its Frobenius map takes `root` to `root` + 1. */
function partOf(factor: u32, root: u32, part: u32): u32 {
  const b = factor === 0 ? 0 : factor ^ powerOf(logOf(factor) * root)
  const a = factor ^ multiply(b, root)
  if (part === 0) return a
  return part === 1 ? multiply(b, multiply(root, root) ^ root) : a ^ b
}

for (let entry: u32 = 0; entry < 512; entry++) {
  const factor = entry < 256 ? entry : (entry - 256) << 8
  let parts: u64 = 0
  for (let product: u32 = 0; product < PRODUCTS; product++)
    parts |= (<u64>partOf(partOf(factor, BETA, product / 3), GAMMA, product % 3)) << (4 * product)
  store<u64>(BYTE_SPLITS + 8 * entry, parts)
}

/** The nine factors in GF(16), four bits each. */
export function splitFactor(factor: u32): u64 {
  return load<u64>(BYTE_SPLITS + 8 * (factor & 255)) ^ load<u64>(BYTE_SPLITS + 8 * (256 + (factor >> 8)))
}

/** The element that one of a block's 16 planes stands for. */
export function elementOfPlane(plane: u32): u32 {
  const inHalf = multiply(1 << (plane & 3), plane & 4 ? GAMMA : 1)
  return multiply(inHalf, plane & 8 ? BETA : 1)
}
