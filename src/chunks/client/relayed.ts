// A lease's chunks through an upload relay. The writer then asks the holders itself, as 0.1.0 peers understand too.
import { concat, fromHex, hasBit, NO_BYTES, toHex } from '../../base/bytes.ts'
import { decode } from '../../base/codec.ts'
import { ensure, hasCode, present } from '../../base/errors.ts'
import { inGroupsOf, sum } from '../../base/lists.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { scoped } from '../../base/signals.ts'
import { Poll } from '../../consensus/poll.ts'
import type { Lease } from '../../generated/chunks-state.ts'
import { ChunkReport, ChunkTerms } from '../../generated/chunks.ts'
import type { Cost } from '../../upload/client/estimate.ts'
import { divideRoute } from '../../upload/client/progress.ts'
import type { Route } from '../../upload/client/uploader.ts'
import { majorityOf, type Neighbourhood } from '../borders.ts'
import type { Pair } from '../chunk.ts'
import { BATCH, CHUNKS_PER_RUN, listHeld, UPLOAD_KIND } from '../protocol.ts'
import type { ClientParts } from './parts.ts'
import type { ChunkPusher } from './pusher.ts'

export interface RelayedLease {
  lease: Pick<Lease, 'root' | 'count'>
  /** All of the lease's, in its order. */
  pairs: readonly Pair[]
  mayBeHeld: boolean
  route: Route
}

const NEIGHBOURHOODS_AT_ONCE = 16

export function costOf({ atlas }: ClientParts, pairs: readonly Pair[]): Cost {
  const groups = atlas.current.group(pairs)
  return {
    size: bytesIn(pairs),
    directBytes: sum(groups.map(([{ members }, own]) => members.length * bytesIn(own))),
  }
}

/** Resolves once a majority of each neighbourhood has told this peer that it holds the chunks. */
export async function pushThroughRelay(
  parts: ClientParts,
  pusher: ChunkPusher,
  { lease, pairs, mayBeHeld, route }: RelayedLease,
  signal: AbortSignal,
): Promise<void> {
  const runs = inGroupsOf(CHUNKS_PER_RUN, pairs)
  const routes = divideRoute(route, runs.map(bytesIn))
  const send = async ([at, run]: [number, Pair[]], inner: AbortSignal): Promise<void> => {
    const { uploader, onSent } = present(routes[at])
    if (mayBeHeld && (await areHeld(parts, run, [], inner))) {
      onSent(1)
      return
    }
    const chunks = run.map(({ chunk }) => chunk)
    const { index: first, path } = present(chunks[0])
    const order = {
      kind: UPLOAD_KIND,
      terms: ChunkTerms.encode({ ...lease, first, path, lengths: chunks.map(({ data }) => data.length) }),
      bytes: concat(chunks.map(({ data }) => data)),
      directBytes: costOf(parts, run).directBytes,
      onSent,
      async check(report: Uint8Array): Promise<void> {
        const { holders } = decode(ChunkReport, report, 'report')
        ensure(await areHeld(parts, run, holders, inner), 'UNAVAILABLE', 'The holders do not have its chunks')
      },
      direct: () => pusher.push(run, true, inner).then(() => undefined),
    }
    await uploader.send(order, inner)
  }
  await forEachAhead(runs.entries(), runs.length, send, signal)
}

function bytesIn(pairs: readonly Pair[]): number {
  return sum(pairs.map(({ chunk }) => chunk.data.length))
}

async function areHeld(
  parts: ClientParts,
  pairs: readonly Pair[],
  likely: readonly Uint8Array[],
  signal: AbortSignal,
): Promise<boolean> {
  const names = new Set(likely.map(toHex))
  const confirm = async ([{ members }, own]: [Neighbourhood, Pair[]], inner: AbortSignal): Promise<void> => {
    const needed = majorityOf(members.length)
    // Each question costs a hundredth of its chunks, so a bare majority is asked first.
    const first = members.filter((member) => names.has(toHex(member))).slice(0, needed)
    const held = first.length === needed ? await holdersAmong(parts, first, own, needed, inner) : []
    if (held.length === needed) return
    const others = members.filter((member) => !held.includes(member))
    const more = await holdersAmong(parts, others, own, needed - held.length, inner)
    ensure(held.length + more.length >= needed, 'NOT_FOUND', 'Too few peers hold the chunks')
  }
  try {
    await forEachAhead(parts.atlas.current.group(pairs), NEIGHBOURHOODS_AT_ONCE, confirm, signal)
    return true
  } catch (error) {
    if (hasCode(error, 'NOT_FOUND')) return false
    throw error
  }
}

/** Those that hold all the pairs, as soon as they are as many as `needed` or cannot be. */
function holdersAmong(
  { network, ledger }: ClientParts,
  members: readonly Uint8Array[],
  pairs: readonly Pair[],
  needed: number,
  outer: AbortSignal,
): Promise<Uint8Array[]> {
  const batches = inGroupsOf(
    BATCH,
    pairs.map(({ key }) => fromHex(key)),
  )
  return scoped([outer], async (signal) => {
    const ask = async (member: Uint8Array, keys: Uint8Array[]): Promise<void> => {
      const inquiry = { height: ledger.height, keys, nonce: NO_BYTES }
      const { bitmap } = await network.call(member, listHeld, inquiry, { signal })
      ensure(
        keys.every((_, at) => hasBit(bitmap, at)),
        'NOT_FOUND',
        'The peer lacks a chunk',
      )
    }
    const poll = new Poll(members, (member) => Promise.all(batches.map((keys) => ask(member, keys))))
    await poll.reaches(needed, signal)
    return [...poll.answers.keys()]
  })
}
