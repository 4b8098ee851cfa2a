// GF(2^16), with elements written in the Cantor basis that Walrus uses.
const MODULUS: u32 = 0x1002d
const CANTOR_BASIS = memory.data<u16>([
  0x0001, 0xacca, 0x3c0e, 0x163e, 0xc582, 0xed2e, 0x914c, 0x4012, 0x6c98, 0x10d8, 0x6a72, 0xb900, 0xfdb8,
  0xfb34, 0xff38, 0x991e,
])

/** The size of the multiplicative group. */
export const ORDER: u32 = 65535

const LOGS = memory.data(2 << 16, 2)
const POWERS = memory.data(2 << 16, 2)

export function logOf(element: u32): u32 {
  return load<u16>(element << 1, LOGS)
}

export function powerOf(log: u32): u32 {
  return load<u16>((log % ORDER) << 1, POWERS)
}

export function multiply(a: u32, b: u32): u32 {
  return a === 0 || b === 0 ? 0 : powerOf(logOf(a) + logOf(b))
}

function fillTables(): void {
  // Until the last step, this table's room holds the logarithms of plain polynomials.
  const polynomialLogs = POWERS
  for (let log: u32 = 0, polynomial: u32 = 1; log < ORDER; log++) {
    store<u16>(polynomialLogs + (polynomial << 1), log)
    polynomial = (polynomial << 1) ^ ((polynomial >> 15) * MODULUS)
  }
  // In Gray code order, each element differs from the last by one basis vector.
  for (let step: u32 = 1, polynomial: u32 = 0; step <= ORDER; step++) {
    polynomial ^= load<u16>(CANTOR_BASIS + (ctz(step) << 1))
    store<u16>(LOGS + ((step ^ (step >> 1)) << 1), load<u16>(polynomialLogs + (polynomial << 1)))
  }
  for (let element: u32 = 1; element <= ORDER; element++) store<u16>(POWERS + (logOf(element) << 1), element)
}

fillTables()
