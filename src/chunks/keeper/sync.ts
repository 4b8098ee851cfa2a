import { equalBytes, NO_BYTES } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { throwIfAborted } from '../../base/signals.ts'
import type { Settling } from '../../ledger/service.ts'
import { majorityOf, type Neighbourhood } from '../borders.ts'
import type { KeyRange } from '../chunk.ts'
import { currentRound, nonceOf } from '../ledger/rounds.ts'
import { listHeld } from '../protocol.ts'
import { rollCall } from '../roll-call.ts'
import { Reconciliation, type Reconciling } from '../snips/verifier.ts'
import type { KeeperParts } from './parts.ts'

/**
 * One round of SNIPS as a verifier. It takes one range at a time, so that memory stays bounded, and
 * one neighbour at a time, so that no chunk is fetched twice. A full peer only scrubs.
 */
export async function syncWithNeighbours(
  parts: KeeperParts,
  home: Neighbourhood,
  signal: AbortSignal,
): Promise<Settling> {
  const { network, ledger, store, inventory, repairs, log } = parts
  const greeting = { height: ledger.height, keys: [], nonce: NO_BYTES }
  const others = home.members.filter((member) => !equalBytes(member, network.self))
  // The first to answer are asked first, and the silent ones not at all.
  const { answers, late } = await rollCall(
    others,
    (peer, inner) => network.call(peer, listHeld, greeting, { signal: inner }),
    signal,
  )
  const provers = new Set(answers.keys())
  const isCutOff = answers.size + 1 < majorityOf(home.members.length)
  const tally = { changed: 0, failed: late + Number(isCutOff) }
  for (let { start } = home; start < home.end;) {
    const { end } = await inventory.list(roundOf(parts).nonce, { start, end: home.end }, signal)
    for (const prover of provers) {
      try {
        if (store.room > 0) await pull(parts, prover, { start, end }, tally, signal)
      } catch (error) {
        throwIfAborted(signal)
        log.debug({ err: error }, 'cannot sync chunks with a neighbour')
        provers.delete(prover)
        tally.failed++
      }
    }
    start = end
  }
  if (tally.changed > 0)
    repairs.announce({ service: 'chunks', item: `neighbourhood ${home.start}`, pieces: tally.changed })
  return tally
}

async function pull(
  parts: KeeperParts,
  prover: Uint8Array,
  range: KeyRange,
  tally: Settling,
  signal: AbortSignal,
): Promise<void> {
  const { network, signer, atlas, store, inventory } = parts
  for (let { start } = range; start < range.end;) {
    const round = roundOf(parts)
    const reconciliation = new Reconciliation({
      prover,
      verifier: signer,
      round,
      own: await inventory.list(round.nonce, { start, end: range.end }, signal),
      ask: (method, request) => network.call(prover, method, request, { signal }),
      watch: () => network.line.watch(prover),
      room: () => store.room,
      keep: (pairs) => store.admit(pairs, atlas.current.homeOf(network.self)),
    })
    const isDone = await reconciliation.run().finally(() => (tally.changed += reconciliation.fetched))
    if (store.room === 0) return
    ensure(
      isDone,
      'INCONSISTENT',
      `A neighbour did not send what it proved; ${reconciliation.refused} uploads were false`,
    )
    start = reconciliation.end
  }
}

function roundOf({ ledger }: KeeperParts): Reconciling['round'] {
  const { number } = currentRound(ledger.state)
  return { number, nonce: nonceOf(ledger.state, number), height: ledger.height }
}
