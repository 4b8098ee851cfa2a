import { hasBit, toHex } from '../../base/bytes.ts'
import { Changes } from '../../base/changes.ts'
import { inBatches } from '../../base/pipeline.ts'
import { atMost, scoped } from '../../base/signals.ts'
import { sliversNeeded } from '../../coding/geometry.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { holdersOf, keptBlob } from '../holders.ts'
import { BLOBS_PER_INQUIRY, listHeld } from '../protocol.ts'

export interface Health {
  held: number
  wanted: number
  needed: number
}

// Once a quorum has answered, the rest get this long.
const LAST_ANSWERS_MS = 2000

/** Asks the holders now which pairs they have, and gives the count of the weakest blob. It takes their word. */
export async function healthOf(
  context: ServiceContext,
  blobIds: AsyncIterable<Uint8Array>,
  signal: AbortSignal,
): Promise<Health> {
  const { shards, strictChallenges } = context.ledger.genesis
  const unanswering = new Set<string>()
  let held = shards
  for await (const batch of inBatches(blobIds, BLOBS_PER_INQUIRY)) {
    held = Math.min(held, await scoped([signal], (inner) => fewestHeld(context, batch, unanswering, inner)))
  }
  return { held, wanted: shards, needed: sliversNeeded(strictChallenges ? 'secondary' : 'primary', shards) }
}

async function fewestHeld(
  { ledger, network }: ServiceContext,
  blobIds: Uint8Array[],
  unanswering: Set<string>,
  signal: AbortSignal,
): Promise<number> {
  const { committee } = ledger
  const holders = blobIds.map((blobId) => holdersOf(ledger, keptBlob(ledger, blobId)))
  const peers = new Map(holders.flat().map(({ peer }) => [toHex(peer), peer]))
  const pending = new Set([...peers.keys()].filter((name) => !unanswering.has(name)))
  const answers = new Map<string, Uint8Array[]>()
  const changes = new Changes()
  for (const [name, peer] of peers) {
    if (!pending.has(name)) continue
    void network
      .call(peer, listHeld, { all: blobIds }, { signal })
      .then(
        ({ bitmaps }) => answers.set(name, bitmaps),
        () => undefined,
      )
      .finally(() => {
        pending.delete(name)
        changes.announce()
      })
  }
  const awaited = (): number[] =>
    committee.indexes.filter((member) => pending.has(toHex(committee.keyOf(member))))
  await changes.until(() => !committee.includesHonest(awaited()), signal)
  await atMost(LAST_ANSWERS_MS, signal, (limited) => changes.until(() => pending.size === 0, limited))
  for (const name of peers.keys()) if (!answers.has(name)) unanswering.add(name)

  const counts = holders.map((ofBlob, at) => {
    const holding = ofBlob.filter(({ peer, shard }) => hasBit(answers.get(toHex(peer))?.[at], shard))
    return new Set(holding.map(({ shard }) => shard)).size
  })
  return Math.min(...counts)
}
