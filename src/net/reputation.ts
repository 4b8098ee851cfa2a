import { fromHex, toHex } from '../base/bytes.ts'
import { Changes } from '../base/changes.ts'
import type { Clock } from '../base/clock.ts'
import { Recent } from '../base/recent.ts'

/** Each is something that an honest peer never does, however slow, stale or full it is. */
const POINTS = { 'false-data': 20, malformed: 10, flood: 0.02 }
export type Offence = keyof typeof POINTS

export interface Sanction {
  peer: Uint8Array
  /** The latest. */
  offence: Offence
  /** In milliseconds since 1970. Without it, the peer is only throttled. */
  bannedUntil?: number
}

const THROTTLED_AT = 45
const BANNED_AT = 95
const HALF_LIFE_MS = 10 * 60_000
const BAN_MS = { first: 10 * 60_000, longest: 24 * 60 * 60_000 }
const THROTTLED_PER_SECOND = 10
/** Refusals cost work, but a peer that lags or has a wrong token earns them too, so they are only rationed. */
const REFUSALS = { atOnce: 64, perSecond: 1 }
const MAX_RECORDS = 4096

interface Record {
  points: number
  at: number
  offence: Offence
  bans: number
  bannedUntil: number
  /** When it may next be served, while it is throttled. */
  servedUntil: number
}

/** What this peer has seen others do. It is never shared, so nobody can talk a peer into a ban. */
export class Reputation {
  readonly bans = new Changes<Required<Sanction>>()
  /** Peers that the network cannot do without, the committee above all, are throttled but never banned. */
  isVital: (peer: Uint8Array) => boolean = () => false
  readonly #clock: Clock
  readonly #records = new Recent<string, Record>(MAX_RECORDS)
  /** By peer and kind of request: when its refusals will have been forgotten. */
  readonly #refusals = new Recent<string, number>(MAX_RECORDS)

  constructor(clock: Clock) {
    this.#clock = clock
  }

  report(peer: Uint8Array, offence: Offence): void {
    const now = this.#clock.now()
    const old = this.#records.get(toHex(peer))
    const points = Math.min(2 * BANNED_AT, this.#pointsOf(old) + POINTS[offence])
    const record = { bans: 0, bannedUntil: 0, servedUntil: 0, ...old, points, at: now, offence }
    this.#records.set(toHex(peer), record)
    if (points < BANNED_AT || record.bannedUntil > now || this.isVital(peer)) return
    record.bannedUntil = now + Math.min(BAN_MS.longest, BAN_MS.first * 2 ** record.bans++)
    record.points = THROTTLED_AT
    this.bans.announce({ peer, offence, bannedUntil: record.bannedUntil })
  }

  /** `kind` is a method or a topic. */
  noteRefusal(peer: Uint8Array, kind: string): void {
    const key = `${toHex(peer)}/${kind}`
    const owed = Math.min(this.#refusalsAt(key) + 1, 2 * REFUSALS.atOnce)
    this.#refusals.set(key, this.#clock.now() + (owed * 1000) / REFUSALS.perSecond)
  }

  /** Whether to spend work on one more message of this kind from the peer whose key is `name` in hex. */
  admits(name: string, kind: string): boolean {
    if (this.#refusals.size > 0 && this.#refusalsAt(`${name}/${kind}`) > REFUSALS.atOnce) return false
    const record = this.#records.peek(name)
    if (record === undefined || this.#pointsOf(record) < THROTTLED_AT) return true
    const now = this.#clock.now()
    if (record.servedUntil >= now + 1000) return false
    record.servedUntil = Math.max(now, record.servedUntil) + 1000 / THROTTLED_PER_SECOND
    return true
  }

  isBanned(peer: Uint8Array): boolean {
    return (this.#records.peek(toHex(peer))?.bannedUntil ?? 0) > this.#clock.now() && !this.isVital(peer)
  }

  pardon(peer: Uint8Array): void {
    const name = toHex(peer)
    this.#records.delete(name)
    for (const key of [...this.#refusals.keys()]) if (key.startsWith(name)) this.#refusals.delete(key)
  }

  sanctions(): Sanction[] {
    return [...this.#records].flatMap(([name, record]) => {
      const sanction = { peer: fromHex(name), offence: record.offence }
      if (this.isBanned(sanction.peer)) return { ...sanction, bannedUntil: record.bannedUntil }
      return this.#pointsOf(record) >= THROTTLED_AT ? sanction : []
    })
  }

  #pointsOf(record: Record | undefined): number {
    return record ? record.points / 2 ** (Math.max(0, this.#clock.now() - record.at) / HALF_LIFE_MS) : 0
  }

  #refusalsAt(key: string): number {
    return (Math.max(0, (this.#refusals.peek(key) ?? 0) - this.#clock.now()) * REFUSALS.perSecond) / 1000
  }
}
