import { equalBytes, fromHex, hasBit, toHex } from '../../base/bytes.ts'
import { present } from '../../base/errors.ts'
import { inBatches } from '../../base/pipeline.ts'
import { scoped } from '../../base/signals.ts'
import { sliversNeeded } from '../../coding/geometry.ts'
import { LAST_ANSWERS_MS, Poll } from '../../consensus/poll.ts'
import { type Health, healthOfPart, namesOf, weakerOf } from '../../ledger/health.ts'
import type { Ledger } from '../../ledger/ledger.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { holdersOf, keptBlob } from '../holders.ts'
import { BLOBS_PER_INQUIRY, listHeld } from '../protocol.ts'

/** Asks the holders now which pairs they have, and gives the health of the weakest blob. It takes their word. */
export async function healthOf(
  context: ServiceContext,
  blobIds: AsyncIterable<Uint8Array>,
  signal: AbortSignal,
): Promise<Health> {
  const unanswering = new Set<string>()
  let weakest: Health | undefined
  for await (const batch of inBatches(blobIds, BLOBS_PER_INQUIRY)) {
    for (const health of await scoped([signal], (inner) => askHolders(context, batch, unanswering, inner)))
      weakest = weakerOf(weakest, health)
  }
  return present(weakest)
}

/** Whether the quorum that a write needs could lose so much with one member that the blob is unreadable. */
export function mayRestOnOneMember(ledger: Ledger): boolean {
  const { quorum, members } = ledger.committee
  return quorum - Math.max(...members.map(({ weight }) => weight)) < countsOf(ledger).needed
}

function countsOf({ genesis: { shards, strictChallenges } }: Ledger): { wanted: number; needed: number } {
  return { wanted: shards, needed: sliversNeeded(strictChallenges ? 'secondary' : 'primary', shards) }
}

async function askHolders(
  { ledger, network }: ServiceContext,
  blobIds: Uint8Array[],
  unanswering: Set<string>,
  signal: AbortSignal,
): Promise<Health[]> {
  const { committee } = ledger
  const holders = blobIds.map((blobId) => holdersOf(ledger, keptBlob(ledger, blobId)))
  const names = new Set(namesOf(holders.flat()))
  const asked = [...names].filter((name) => !unanswering.has(name))
  const poll = new Poll(asked, (name) => network.call(fromHex(name), listHeld, { all: blobIds }, { signal }))
  const awaitedMembers = (): number[] =>
    asked.filter((name) => !poll.hasHeardFrom(name)).flatMap((name) => committee.indexOf(fromHex(name)) ?? [])
  await poll.until(() => !committee.includesHonest(awaitedMembers()), signal)
  await poll.linger(LAST_ANSWERS_MS, signal)
  for (const name of asked) if (!poll.answers.has(name)) unanswering.add(name)

  return holders.map((ofBlob, at) => {
    const holding = ofBlob.filter(({ peer, shard }) =>
      hasBit(poll.answers.get(toHex(peer))?.bitmaps[at], shard),
    )
    // During a handover two peers may hold a shard, and then only one counts.
    const byShard = new Map(holding.map((holder) => [holder.shard, holder]))
    const missing = ofBlob.filter(
      ({ peer, shard }) => !byShard.has(shard) && equalBytes(peer, committee.holderOf(shard)),
    )
    return healthOfPart(namesOf([...byShard.values()]), countsOf(ledger), namesOf(missing))
  })
}
