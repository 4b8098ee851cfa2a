// The format in its plainest form: one element at a time, with Lagrange's formula and no FFT.
import { range } from '../../src/base/lists.ts'

// prettier-ignore
const BASIS = [
  0x0001, 0xacca, 0x3c0e, 0x163e, 0xc582, 0xed2e, 0x914c, 0x4012,
  0x6c98, 0x10d8, 0x6a72, 0xb900, 0xfdb8, 0xfb34, 0xff38, 0x991e,
]
const POLYNOMIALS = range(65536).map((value) =>
  BASIS.reduce((sum, vector, bit) => ((value >> bit) & 1 ? sum ^ vector : sum), 0),
)
const VALUES = new Uint16Array(65536)
for (const [value, polynomial] of POLYNOMIALS.entries()) VALUES[polynomial] = value

export function multiply(a, b) {
  let product = 0
  for (let bit = 15; bit >= 0; bit--) {
    product = (product << 1) ^ (product & 0x8000 ? 0x1002d : 0)
    if ((POLYNOMIALS[b] >> bit) & 1) product ^= POLYNOMIALS[a]
  }
  return VALUES[product]
}

/** a^(2^16 − 2) */
function inverse(a) {
  let result = 1
  for (let bit = 1, square = a; bit < 16; bit++) {
    square = multiply(square, square)
    result = multiply(result, square)
  }
  return result
}

const powerOfTwo = (atLeast) => 2 ** Math.ceil(Math.log2(Math.max(atLeast, 1)))
const between = (start, end) => range(end - start).map((offset) => start + offset)

/** The point of each position, and the points at which the polynomial is zero. */
function pointsOf(needed, total) {
  const [K, R] = [powerOfTwo(needed), powerOfTwo(total - needed)]
  return K < R
    ? { points: [...range(needed), ...between(K, K + total - needed)], zeros: between(needed, K) }
    : {
        points: [...between(R, R + needed), ...range(total - needed)],
        zeros: between(R + needed, powerOfTwo(R + needed)),
      }
}

/** Where each element's low and high byte lie. */
function elementsOf(symbolBytes) {
  return range(symbolBytes / 2).map((element) => {
    const block = 64 * Math.floor(element / 32)
    const low = block + (element % 32)
    return [low, low + Math.min(32, (symbolBytes - block) / 2)]
  })
}

/** All `total` symbols of the code word that starts with `sources`. */
export function referenceExtend(sources, total) {
  const { points, zeros } = pointsOf(sources.length, total)
  const fixed = [...points.slice(0, sources.length), ...zeros]
  const vanishing = (x, source) =>
    fixed.reduce((product, point, index) => (index === source ? product : multiply(product, x ^ point)), 1)
  const scales = sources.map((_, source) => inverse(vanishing(points[source], source)))
  const elements = elementsOf(sources[0].length)

  return points.map((x) => {
    const symbol = new Uint8Array(sources[0].length)
    for (const [source, bytes] of sources.entries()) {
      const weight = multiply(vanishing(x, source), scales[source])
      for (const [low, high] of elements) {
        const term = multiply(weight, bytes[low] + 256 * bytes[high])
        symbol[low] ^= term & 255
        symbol[high] ^= term >> 8
      }
    }
    return symbol
  })
}
