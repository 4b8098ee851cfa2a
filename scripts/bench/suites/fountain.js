// The inner fountain code, 32 to 80, beside the raptorq package. Each side uses one thread at a time.
import assert from 'node:assert'
import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { range } from '../../../dist/base/lists.js'
import { Fountain } from '../../../dist/coding/fountain.js'
import { medianTimes } from '../measure.js'
import { printTable, rate, speedUp } from '../table.js'

const [NEEDED, WANTED] = [32, 80]
/** A RaptorQ symbol has fewer than 65,536 bytes. */
const SYMBOL_SIZES = [4096, 32_768, 65_280]
const RANK_TRIALS = 100_000

async function loadRaptorq() {
  const raptorq = await import('raptorq/raptorq.js')
  raptorq.initSync(readFileSync(new URL('../node_modules/raptorq/raptorq_bg.wasm', import.meta.url)))
  return raptorq
}

async function compare({ Encoder, Decoder }, symbolBytes) {
  const source = randomBytes(NEEDED * symbolBytes)
  const fountain = new Fountain(NEEDED)
  const indexes = range(WANTED).map(() => randomBytes(32))
  const encode = {
    ours: () => fountain.encode(source, indexes),
    theirs() {
      const encoder = Encoder.with_defaults(source, symbolBytes)
      const packets = encoder.encode(WANTED - NEEDED)
      encoder.free()
      return packets
    },
  }
  const symbols = (await encode.ours()).map((data, at) => ({ index: indexes[at], data }))
  const packets = encode.theirs()
  assert.equal(packets.length, WANTED)
  // Two in every five survive, so RaptorQ gets its fair share of source symbols.
  const survivors = (all) => [...all.filter((_, at) => at % 5 < 2), ...all.filter((_, at) => at % 5 === 4)]
  const decode = {
    ours: () => fountain.decode(survivors(symbols)),
    theirs() {
      const decoder = Decoder.with_defaults(BigInt(source.length), symbolBytes)
      let decoded
      for (const packet of survivors(packets)) if ((decoded = decoder.decode(packet))) break
      decoder.free()
      return decoded
    },
  }
  assert(source.equals(await decode.ours()) && source.equals(decode.theirs()))
  const row = { Fragment: `${symbolBytes} B` }
  for (const [name, works] of Object.entries({ Encode: encode, Decode: decode })) {
    const { ours, theirs } = await medianTimes(works, { rounds: 7, repeats: 3, warmUps: 3 })
    row[`${name}: raptorq`] = rate(source.length, theirs)
    row[`${name}: ours`] = rate(source.length, ours)
    row[`${name}: ratio`] = speedUp(ours, theirs)
  }
  return row
}

function meanNeeded() {
  const fountain = new Fountain(NEEDED)
  let total = 0
  for (let trial = 0; trial < RANK_TRIALS; trial++) {
    const indexes = range(NEEDED).map((at) => Buffer.from(`${trial}/${at}`))
    while (!fountain.hasFullRank(indexes)) indexes.push(Buffer.from(`${trial}/${indexes.length}`))
    total += indexes.length
  }
  return total / RANK_TRIALS
}

export default async function fountain() {
  const raptorq = await loadRaptorq()
  const rows = []
  for (const symbolBytes of SYMBOL_SIZES) rows.push(await compare(raptorq, symbolBytes))
  printTable('Fountain, 32 to 80 fragments, in source bytes', rows)
  printTable('Fragments needed to decode', [{ Trials: RANK_TRIALS, Mean: meanNeeded().toFixed(5) }])
}
