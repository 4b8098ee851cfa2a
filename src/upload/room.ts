import { KiB, toHex } from '../base/bytes.ts'
import { ensure, present } from '../base/errors.ts'
import { Recent } from '../base/recent.ts'
import { atMost } from '../base/signals.ts'
import { Poll } from '../consensus/poll.ts'
import type { Room } from '../generated/room.ts'
import type { ServiceContext } from '../ledger/service.ts'
import { askRoom } from './protocol.ts'

export type RoomOf = (peer: Uint8Array) => Room

/** The peers that would hold a write. */
export interface Holders {
  peers: readonly Uint8Array[]
  /** Whether enough of them have room for their share of so many bytes. */
  fit(size: number, roomOf: RoomOf): boolean
}

/** Whether so many bytes, and no more than were announced, may fit. */
export type RoomVerdict = (size: number, signal: AbortSignal) => Promise<boolean>

const NONE: Room = { inFiles: 0, inIndex: 0 }
const UNLIMITED: Room = { inFiles: Infinity, inIndex: Infinity }
const SMALL_BYTES = 256 * KiB
/** Others write too, so an old answer counts only if it leaves this many times the room. */
const MARGIN = 4
const ANSWERS = { remembered: 1024, forMs: 60_000 }
const SILENCE = { ms: 2000, roundTrips: 4 }

export function serveRoom({ network, pieces }: ServiceContext): Promise<void> {
  return network.serve(askRoom, () => pieces.quota.forecast())
}

/** Asks holders how much room they have. Whoever does not say counts as having enough. */
export class RoomCheck {
  readonly #context: ServiceContext
  readonly #answers = new Recent<string, Room>(ANSWERS.remembered, ANSWERS.forMs)
  readonly #asking = new Map<string, Promise<Room>>()
  #bytesSinceAsking = 0
  #isShort = false

  constructor(context: ServiceContext) {
    this.#context = context
  }

  /** From now on small writes ask too, until there is room again. */
  noteShortage(): void {
    this.#isShort = true
    this.#answers.clear()
  }

  /** Begins to ask, if that is needed, so that the answers arrive while the write is being prepared. */
  begin(size: number, findHolders: () => Holders): RoomVerdict {
    this.#bytesSinceAsking += size
    if (size < SMALL_BYTES && !this.#isShort) return () => Promise.resolve(true)
    const holders = findHolders()
    const remembered: RoomOf = (peer) => this.#answers.get(toHex(peer)) ?? NONE
    if (holders.fit(MARGIN * this.#bytesSinceAsking, remembered)) return () => Promise.resolve(true)

    this.#bytesSinceAsking = size
    const poll = new Poll(holders.peers.map(toHex), (_name, at) => this.#ask(present(holders.peers[at])))
    const fits = (bytes: number, unheard: Room): boolean =>
      holders.fit(bytes, (peer) => poll.answers.get(toHex(peer)) ?? unheard)
    return async (bytes, signal) => {
      const { line } = this.#context.network
      const isSure = (): boolean => poll.awaited === 0 || fits(bytes, NONE) || !fits(bytes, UNLIMITED)
      const longestMs = SILENCE.ms + SILENCE.roundTrips * line.rttMs
      await atMost(longestMs, signal, (limited) => poll.until(isSure, limited), line.after)
      this.#isShort = !fits(MARGIN * Math.max(bytes, SMALL_BYTES), UNLIMITED)
      return fits(bytes, UNLIMITED)
    }
  }

  #ask(peer: Uint8Array): Promise<Room> {
    const name = toHex(peer)
    const answer =
      this.#asking.get(name) ??
      this.#context.network
        .call(peer, askRoom, null)
        .catch(() => UNLIMITED)
        .then((room) => {
          this.#asking.delete(name)
          this.#answers.set(name, room)
          return room
        })
    this.#asking.set(name, answer)
    return answer
  }
}

/** For a bucket or a log. Throws `NO_SPACE` if no member of the committee could hold so many bytes of it. */
export async function ensureAnyMemberHolds(
  context: ServiceContext,
  bytes: number,
  signal = context.tasks.signal,
): Promise<void> {
  const peers = context.ledger.committee.members.map(({ key }) => key)
  const fit: Holders['fit'] = (size, roomOf) => peers.some((peer) => roomOf(peer).inFiles >= size)
  ensure(
    await new RoomCheck(context).begin(bytes, () => ({ peers, fit }))(bytes, signal),
    'NO_SPACE',
    `At that size each server would hold ${bytes} bytes, and none has so much room; choose a smaller size`,
  )
}
