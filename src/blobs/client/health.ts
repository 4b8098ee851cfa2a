import { fromHex, hasBit, toHex } from '../../base/bytes.ts'
import { inBatches } from '../../base/pipeline.ts'
import { scoped } from '../../base/signals.ts'
import { sliversNeeded } from '../../coding/geometry.ts'
import { LAST_ANSWERS_MS, Poll } from '../../consensus/poll.ts'
import type { Health, ServiceContext } from '../../ledger/service.ts'
import { holdersOf, keptBlob } from '../holders.ts'
import { BLOBS_PER_INQUIRY, listHeld } from '../protocol.ts'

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
  const names = new Set(holders.flat().map(({ peer }) => toHex(peer)))
  const asked = [...names].filter((name) => !unanswering.has(name))
  const poll = new Poll(asked, (name) => network.call(fromHex(name), listHeld, { all: blobIds }, { signal }))
  const awaitedMembers = (): number[] =>
    asked.filter((name) => !poll.hasHeardFrom(name)).flatMap((name) => committee.indexOf(fromHex(name)) ?? [])
  await poll.until(() => !committee.includesHonest(awaitedMembers()), signal)
  await poll.linger(LAST_ANSWERS_MS, signal)
  for (const name of asked) if (!poll.answers.has(name)) unanswering.add(name)

  const counts = holders.map((ofBlob, at) => {
    const holding = ofBlob.filter(({ peer, shard }) =>
      hasBit(poll.answers.get(toHex(peer))?.bitmaps[at], shard),
    )
    return new Set(holding.map(({ shard }) => shard)).size
  })
  return Math.min(...counts)
}
