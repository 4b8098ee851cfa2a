import type { Holders } from '../../upload/room.ts'
import type { Roll } from '../registry.ts'
import { CHUNKS_NEEDED, CHUNKS_PER_STRIPE, leastHolders, type Redundancy, redundancyFor } from '../shape.ts'

/** A fragment goes to any peer that has room, so a sample proves nothing, and more than these are not asked. */
const MAX_ASKED = 64

export function archiveHolders(roll: Roll, self: Uint8Array): Holders {
  const { staying } = roll
  if (staying === 0 || staying > MAX_ASKED) return { peers: [], fit: () => true }
  const peers = roll.nearest(self, staying).flatMap(({ peer, left }) => (left ? [] : [peer]))
  const redundancy = redundancyFor(staying)
  return {
    peers,
    fit: (size, roomOf) =>
      size <=
      largestArchive(
        peers.map((peer) => roomOf(peer).inFiles),
        redundancy,
      ),
  }
}

/** The peers that have room fill evenly, until too few are left for a group. */
export function largestArchive(rooms: readonly number[], redundancy: Redundancy): number {
  const { needed, wanted } = redundancy
  let [filled, perSeat] = [0, 0]
  for (const [full, room] of [...rooms].sort((a, b) => a - b).entries()) {
    const open = rooms.length - full
    if (open < leastHolders(redundancy) || filled === Infinity) break
    perSeat += (room - filled) * Math.max(1, open / wanted)
    filled = room
  }
  return (perSeat * needed * CHUNKS_NEEDED) / CHUNKS_PER_STRIPE
}
