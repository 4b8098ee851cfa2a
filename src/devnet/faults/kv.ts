import { randomBytes } from 'node:crypto'
import { NO_BYTES, toHex } from '../../base/bytes.ts'
import type { Candidate, Query } from '../../generated/kv.ts'
import { NO_VERSION } from '../../kv/keeper/seat.ts'
import {
  clock,
  collect,
  complete,
  filter,
  filterLarge,
  list,
  repair,
  store,
  storeLarge,
} from '../../kv/protocol.ts'
import { fieldsOf, isStamp, makeStamp } from '../../kv/stamps.ts'
import type { Middleware } from '../../net/method.ts'
import { altering, type Fault, type FaultTable, flipped, on } from './fault.ts'

const STORES = [store, storeLarge]
const FILTERS = [filter, filterLarge]

/** A stamp far ahead of the true one, under a key of the liar's own. */
function skipped(stamp: Uint8Array): Uint8Array {
  if (!isStamp(stamp)) return stamp
  return makeStamp({ ...fieldsOf(stamp), counter: 2 ** 47 }, randomBytes(32), NO_BYTES)
}

const FORGERIES: ((candidate: Candidate) => Candidate)[] = [
  (candidate) => ({ ...candidate, stamp: skipped(candidate.stamp) }),
  (candidate) => ({ ...candidate, proof: flipped(candidate.proof) }),
  (candidate) => ({ ...candidate, macs: randomBytes(candidate.macs.length) }),
]

/** Acknowledges writes and write-backs, and makes none. */
const droppingWrites: Middleware[] = [
  ...STORES.map((method) => on(method, () => Promise.resolve(NO_BYTES))),
  ...[complete, repair].map((method) => on(method, () => Promise.resolve(null))),
]

const claimingEmpty: Middleware[] = [
  altering(clock, () => NO_BYTES),
  altering(collect, () => ({ isHeld: false })),
  ...FILTERS.map((method) => on(method, () => Promise.resolve(NO_VERSION))),
  altering(list, () => ({ entries: [] })),
]

function forging(): Middleware[] {
  let told = 0
  return [
    ...[clock, ...STORES].map((method) => altering<Query, Uint8Array>(method, skipped)),
    altering(collect, ({ candidate }) => ({
      candidate: candidate && FORGERIES[told++ % FORGERIES.length]?.(candidate),
      isHeld: true,
    })),
    ...FILTERS.map((method) =>
      altering(method, (answer) => ({ ...answer, fragment: flipped(answer.fragment) })),
    ),
    altering(list, ({ entries }) => ({
      entries: entries.map((entry) => ({
        ...entry,
        label: flipped(entry.label),
        stamp: skipped(entry.stamp),
      })),
    })),
  ]
}

/** Stays with the writes that it has: it even answers FILTER for its own last write, whatever was asked. */
function stale(): Fault {
  const reported = new Map<string, Candidate | undefined>()
  return {
    incoming: [
      ...droppingWrites,
      altering(collect, (answer, { register }) => {
        reported.set(toHex(register), answer.candidate)
        return answer
      }),
      ...FILTERS.map((method) =>
        on(method, (request, next) => {
          const own = reported.get(toHex(request.register))
          return next({ ...request, candidates: own === undefined ? [] : [own] })
        }),
      ),
    ],
  }
}

/** Applies `layer` to half of all peers only. */
function toHalf(half: number, layer: Middleware): Middleware {
  return (method, request, exchange, next) =>
    (exchange.peer[0] ?? 0) % 2 === half ? layer(method, request, exchange, next) : next(request)
}

export const kvFaults: FaultTable = {
  corrupt: () => ({ incoming: forging() }),
  stale,
  forget: () => ({ incoming: [...droppingWrites, ...claimingEmpty] }),
  freeload: () => ({ incoming: droppingWrites }),
  equivocate: () => ({
    incoming: [
      ...forging().map((layer) => toHalf(0, layer)),
      ...claimingEmpty.map((layer) => toHalf(1, layer)),
    ],
  }),
}
