// One chunk through an upload relay. The chunk is encrypted and outer-coded already; the relay does the inner code.
import { toBitmap } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { ArchiveTerms } from '../../generated/archive.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import type { Cost } from '../../upload/client/estimate.ts'
import type { Route } from '../../upload/client/uploader.ts'
import { delegate } from '../delegation.ts'
import { type Locator, membersOf, type View } from '../locate.ts'
import { UPLOAD_KIND } from '../protocol.ts'
import type { Shape } from '../shape.ts'
import { witness } from '../witnesses.ts'

export interface RelayedChunk {
  view: View
  seals: Uint8Array
  chunk: Uint8Array
  route: Route
  /** Sends their fragments to the members that lack them, by this view. */
  fill: (view: View) => Promise<void>
}

export function costOf({ needed, fragmentBytes }: Shape, receivers: number): Cost {
  return { size: needed * fragmentBytes, directBytes: receivers * fragmentBytes }
}

/** Whoever the relay cannot serve or has missed, 0.1.0 members above all, gets its fragment from the owner. */
export async function fillThroughRelay(
  { signer }: ServiceContext,
  locator: Locator,
  { view, seals, chunk, route: { uploader, onSent }, fill }: RelayedChunk,
  signal: AbortSignal,
): Promise<void> {
  const { group, candidates } = view
  const { needed } = group.shape
  const members = membersOf(view)
  const receivers = members.filter(({ holds, takesDelegated }) => !holds && takesDelegated)
  // So few fragments are no more bytes than the chunk.
  if (receivers.length <= needed) return fill(view).then(() => onSent(1))

  const peers = members.map(({ peer }) => peer)
  const { list } = await witness(group, chunk, peers, 'digests', signal)
  const places = receivers.map((receiver) => members.indexOf(receiver))
  const order = {
    kind: UPLOAD_KIND,
    terms: ArchiveTerms.encode({
      stamp: { ...group, seals },
      ...delegate(signer, group, list),
      candidates,
      receivers: toBitmap(places, members.length),
    }),
    bytes: chunk,
    directBytes: costOf(group.shape, receivers.length).directBytes,
    onSent,
    async check(): Promise<View> {
      const holders = await locator.holdersAmong(group, receivers, signal)
      ensure(
        receivers.length - holders.size <= needed,
        'UNAVAILABLE',
        'The holders do not have its fragments',
      )
      return {
        ...view,
        candidates: candidates.map((claim) => (holders.has(claim.name) ? { ...claim, holds: true } : claim)),
      }
    },
    // A relay that failed may still have served some members.
    direct: () => locator.locateOne(group, signal),
  }
  await fill(await uploader.send(order, signal))
}
