import { asBuffer, equalBytes } from '../base/bytes.ts'
import { present } from '../base/errors.ts'
import { positionOfPeer } from '../crypto/keyspace.ts'
import { END_OF_KEYS, isWithin, type KeyRange } from './chunk.ts'

/** A prefix splits only when both halves have this many peers. */
export const MIN_HOLDERS = 8

// Borders fall within a position's first 32 bits.
const SPACE = 2 ** 32

/** The peers under one prefix, who all hold every chunk under it. */
export interface Neighbourhood extends KeyRange {
  members: Uint8Array[]
  /** The peers of the prefix's other half, who shared its chunks before it split off. */
  siblings: Uint8Array[]
}

interface Placed {
  key: Uint8Array
  at: number
}

/** How one set of peers divides the key space. */
export class Borders {
  /** In key order. */
  readonly neighbourhoods: readonly Neighbourhood[]

  constructor(peers: readonly Uint8Array[]) {
    const placed = peers.map((key) => ({ key, at: asBuffer(positionOfPeer(key)).readUInt32BE() }))
    this.neighbourhoods = divide(
      placed.sort((a, b) => a.at - b.at),
      [],
      0,
      SPACE,
    )
  }

  /** `key` is a position or a pair's key. */
  around(key: string): Neighbourhood {
    return present(this.neighbourhoods.find((neighbourhood) => isWithin(neighbourhood, key)))
  }

  homeOf(peer: Uint8Array): Neighbourhood | undefined {
    const neighbourhood = this.around(asBuffer(positionOfPeer(peer)).toString('hex'))
    return neighbourhood.members.some((member) => equalBytes(member, peer)) ? neighbourhood : undefined
  }

  group<T extends { key: string }>(items: Iterable<T>): [Neighbourhood, T[]][] {
    const groups = new Map<Neighbourhood, T[]>()
    for (const item of items) {
      const neighbourhood = this.around(item.key)
      const group = groups.get(neighbourhood) ?? []
      group.push(item)
      groups.set(neighbourhood, group)
    }
    return [...groups]
  }
}

export function majorityOf(count: number): number {
  return Math.floor(count / 2) + 1
}

function divide(peers: Placed[], siblings: Placed[], start: number, end: number): Neighbourhood[] {
  const middle = (start + end) / 2
  const low = peers.filter(({ at }) => at < middle)
  const high = peers.slice(low.length)
  if (low.length >= MIN_HOLDERS && high.length >= MIN_HOLDERS)
    return [...divide(low, high, start, middle), ...divide(high, low, middle, end)]
  const keysOf = (placed: Placed[]): Uint8Array[] => placed.map(({ key }) => key)
  return [{ start: boundAt(start), end: boundAt(end), members: keysOf(peers), siblings: keysOf(siblings) }]
}

function boundAt(at: number): string {
  return at === SPACE ? END_OF_KEYS : at.toString(16).padStart(8, '0')
}
