import assert from 'node:assert'
import { readKeys, select } from '../../../dist/chunks/protocol.js'
import { framingOf, makePairs, nonceFrom, SimulatedPeer, syncTwo } from '../../../test/chunks/simulation.js'
import { printTable } from '../table.js'

const STORED = 25_600
const LOSSES = [0, 0.01, 0.1, 0.5, 0.9, 1]
const SEEDS = { 10: 200, 100: 200, 1000: 50, 16_384: 3 }

/** The baseline: the prover sends every id, and the verifier answers with a bit vector if it lacks any. */
function idListBytes(verifier, prover) {
  const ids = 32 * prover.pairs.size
  const bitmap = Math.ceil(prover.pairs.size / 8)
  const lacksSome = verifier.pairs.size < prover.pairs.size
  return ids + framingOf(readKeys, 0, ids) + (lacksSome ? bitmap + framingOf(select, bitmap, 0) : 0)
}

/** Every peer pulls from every other. The one with the loss goes last, which costs SNIPS the most. */
async function round(pairs, size, loss, nonce) {
  const whole = new SimulatedPeer('whole', pairs)
  const damaged = new SimulatedPeer('damaged', pairs.slice(Math.round(loss * pairs.length)))
  const bytes = { snips: 0, lists: 0 }
  async function pull(verifier, prover, times) {
    bytes.lists += times * idListBytes(verifier, prover)
    const { isDone, metadata } = await verifier.pull(prover, nonce)
    assert(isDone)
    bytes.snips += times * metadata
  }
  // Whole peers are alike, so one exchange stands for all those of its kind.
  await pull(whole, new SimulatedPeer('also whole', pairs), (size - 1) * (size - 2))
  await pull(whole, damaged, size - 1)
  await pull(damaged, whole, 1)
  await pull(damaged, whole, size - 2)
  assert(damaged.pairs.size === pairs.length)
  return bytes
}

export async function metadata() {
  const pairs = makePairs(STORED)
  const nonce = nonceFrom(0)
  const rows = []
  for (const loss of LOSSES) {
    const row = { 'Lost by one peer': `${100 * loss}%` }
    for (const size of [8, 17, 26]) {
      const { snips, lists } = await round(pairs, size, loss, nonce)
      row[`${size} peers`] =
        `${(snips / 1e3).toFixed(0)} kB of ${(lists / 1e6).toFixed(0)} MB (${(lists / snips).toFixed(0)}×)`
    }
    rows.push(row)
  }
  printTable(`Metadata of one round with ${pairs.length} chunks: SNIPS of id lists`, rows)
}

export async function overlap() {
  const pool = makePairs(2 * 16_384)
  const rows = []
  for (const [count, seeds] of Object.entries(SEEDS)) {
    const outcomes = []
    const row = { 'Chunks each': count }
    for (const share of [1, 0.99, 0.9, 0.5, 0.1, 0]) {
      const runs = []
      for (let seed = 0; seed < seeds; seed++) runs.push(await syncTwo(pool, Number(count), share, seed))
      row[`${100 * share}%`] = Math.max(...runs.map(({ selects }) => selects))
      outcomes.push(...runs)
    }
    assert(outcomes.every(({ areEqual, fetchedTwice }) => areEqual && fetchedTwice === 0))
    const within = outcomes.filter(({ selects, usedKeyList }) => selects <= 4 && !usedKeyList)
    rows.push({ ...row, 'Equal within 4': `${within.length} of ${outcomes.length}` })
  }
  printTable('The most Select rounds that two peers needed, by their overlap', rows)
}
