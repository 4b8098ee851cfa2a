import { present } from '../../base/errors.ts'
import type { Holders, RoomOf } from '../../upload/room.ts'
import { majorityOf, type Neighbourhood } from '../borders.ts'
import { CHUNK_BYTES, END_OF_KEYS, MAX_STAMPED_BYTES } from '../chunk.ts'
import type { ClientParts } from './parts.ts'

const NEIGHBOURHOODS_ASKED = 3
/** Chunks fall at random, so a neighbourhood may get so many standard deviations less than its share. */
const DEVIATIONS = 4

/** A few neighbourhoods stand for all, since each gets its share of a file. */
export function chunkHolders({ atlas, network }: ClientParts): Holders {
  const all = atlas.current.neighbourhoods
  const first = present(network.self[0]) % all.length
  const asked = [...all.slice(first), ...all.slice(0, first)].slice(0, NEIGHBOURHOODS_ASKED)
  return {
    peers: asked.flatMap(({ members }) => members),
    fit: (size, roomOf) => asked.every((neighbourhood) => fitsIn(neighbourhood, size, roomOf)),
  }
}

function fitsIn({ start, end, members }: Neighbourhood, size: number, roomOf: RoomOf): boolean {
  const share = positionOf(end) - positionOf(start)
  const expected = (share * size) / CHUNK_BYTES
  const chunks = expected - DEVIATIONS * Math.sqrt(expected * (1 - share))
  const roomy = members.filter((member) => roomOf(member).inIndex >= chunks * MAX_STAMPED_BYTES)
  return members.length === 0 || roomy.length >= majorityOf(members.length)
}

/** From 0 to 1. */
function positionOf(bound: string): number {
  return bound === END_OF_KEYS ? 1 : parseInt(bound, 16) / 16 ** bound.length
}
