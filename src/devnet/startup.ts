import { inGroupsOf, range } from '../base/lists.ts'
import { forEachAhead } from '../base/pipeline.ts'
import { throwIfAborted } from '../base/signals.ts'

/** Starts and waits for peers by their indexes, wherever they run. */
export interface Starter {
  /** As `Inhabitant.start`. */
  start(index: number, contacts: string[], awaitsCue: boolean): Promise<string[]>
  caughtUp(index: number): Promise<unknown>
  registered(index: number): Promise<void>
}

export const MAX_CONTACTS = 10
/** A peer counts until it has caught up. With many more, handshakes would outlast their deadlines. */
const STARTING_AT_ONCE = 8
/** With many more, they would wait so long for their block that they would all ask again. */
const REGISTERING_AT_ONCE = 64

/**
 * The committee and the other contacts go first, one by one, so that they all know each other. The
 * others start side by side and register in crowds, because every peer must check every block.
 */
export async function startAll(
  peers: number,
  committee: number,
  starter: Starter,
  signal?: AbortSignal,
): Promise<void> {
  const leading = Math.max(committee, Math.min(peers, MAX_CONTACTS))
  const leaders: string[][] = []
  const contacts = (): string[] => leaders.slice(0, MAX_CONTACTS).flat()
  for (const index of range(leading)) {
    throwIfAborted(signal)
    leaders.push(await starter.start(index, contacts(), false))
  }
  const starts: Promise<unknown>[] = []
  const start = (index: number): Promise<unknown> =>
    (starts[starts.length] = starter.start(index, contacts(), true).then(() => starter.caughtUp(index)))
  try {
    await forEachAhead(range(peers).slice(leading), STARTING_AT_ONCE, start, signal)
  } finally {
    // A peer that is still starting could not be stopped.
    await Promise.allSettled(starts)
  }
  for (const crowd of inGroupsOf(REGISTERING_AT_ONCE, range(peers)))
    await Promise.all(crowd.map((index) => starter.registered(index)))
}
