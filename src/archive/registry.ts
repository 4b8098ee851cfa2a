import { compareBytes, distinctKeys, equalBytes, toHex } from '../base/bytes.ts'
import { present } from '../base/errors.ts'
import { positionOf, positionOfPeer } from '../crypto/keyspace.ts'
import type { Ledger } from '../ledger/ledger.ts'
import { registrations, rolls } from '../ledger/rules/registry.ts'

export interface Listed {
  peer: Uint8Array
  name: string
  position: Uint8Array
  /** It may still serve what it holds, but it is no member of any group. */
  left: boolean
}

export type Contact = Pick<Listed, 'peer' | 'name'>

export interface Ranked extends Listed {
  /** From 1, by XOR distance from the chunk, among the peers that have not left. */
  rank: number
}

/** Past this rank nobody is asked. It leaves room for the dead, and for a network that grows fast. */
export function reachFor(wanted: number): number {
  return Math.max(256, 8 * wanted)
}

/** Storage peers in the order of their positions. */
export class Roll {
  readonly #listed: Listed[]

  constructor(peers: readonly Pick<Listed, 'peer' | 'left'>[]) {
    this.#listed = peers
      .map(({ peer, left }) => ({ peer, left, name: toHex(peer), position: positionOfPeer(peer) }))
      .sort((a, b) => compareBytes(a.position, b.position))
  }

  get staying(): number {
    return this.#listed.filter(({ left }) => !left).length
  }

  /** Nearest first. It walks the trie that the order implies, so a long roll costs little more than a short one. */
  nearest(chunk: Uint8Array, count: number): Ranked[] {
    const target = positionOf(chunk)
    const found: Ranked[] = []
    let rank = 1
    const visit = (start: number, end: number, bit: number): void => {
      if (start === end || rank > count) return
      if (end - start === 1) {
        const listed = present(this.#listed[start])
        found.push({ ...listed, rank: listed.left ? rank : rank++ })
        return
      }
      const middle = this.#firstWithBit(start, end, bit)
      const halves = [[start, middle] as const, [middle, end] as const]
      for (const half of bitAt(target, bit) ? halves.reverse() : halves) visit(...half, bit + 1)
    }
    visit(0, this.#listed.length, 0)
    return found
  }

  /** Whether the peer lies within the reach of a group of this size. */
  isNear(peer: Uint8Array, chunk: Uint8Array, wanted: number): boolean {
    return this.nearest(chunk, reachFor(wanted)).some((listed) => equalBytes(listed.peer, peer))
  }

  #firstWithBit(start: number, end: number, bit: number): number {
    while (start < end) {
      const middle = (start + end) >> 1
      if (bitAt(present(this.#listed[middle]).position, bit)) end = middle
      else start = middle + 1
    }
    return start
  }
}

function bitAt(bytes: Uint8Array, bit: number): boolean {
  return ((bytes[bit >> 3] ?? 0) & (0x80 >> (bit & 7))) !== 0
}

/** Follows the peers that registered in this epoch or the last, since this epoch's roll is still filling. */
export class Registry {
  readonly #ledger: Ledger
  #known: { roll: Roll; summary: string } | undefined
  #isStale = true

  constructor(ledger: Ledger) {
    this.#ledger = ledger
    ledger.updates.listen(({ changed, epochChanged }) => {
      this.#isStale ||= epochChanged || changed === undefined || registrations.keysAmong(changed).length > 0
    })
  }

  /** The same object for as long as the same peers are listed. */
  get roll(): Roll {
    if (this.#known !== undefined && !this.#isStale) return this.#known.roll
    const { state, epoch } = this.#ledger
    const keys = distinctKeys([...rolls.all(state, epoch.number - 1), ...rolls.all(state, epoch.number)])
    const peers = keys.sort(compareBytes).map((peer) => {
      const name = toHex(peer)
      return { name, peer, left: registrations.get(state, name)?.left ?? true }
    })
    const summary = peers.map(({ name, left }) => (left ? `-${name}` : name)).join()
    if (this.#known?.summary !== summary) this.#known = { roll: new Roll(peers), summary }
    this.#isStale = false
    return this.#known.roll
  }
}
