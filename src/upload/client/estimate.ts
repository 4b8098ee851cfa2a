// Whether a relay is worth it. No I/O. Rates are in bytes a second.
import { KiB, MiB } from '../../base/bytes.ts'
import { sum } from '../../base/lists.ts'

/** Above this, encoding and disks set the pace of a put, and a relay would only add to their work. */
export const FAST_RATE = 16 * MiB
/** So little is sent sooner than a line can be measured. */
const LEAST_SAVING_BYTES = 64 * KiB
/** Opening, the last part's answer, forwarding, and the writer's check. */
const EXTRA_ROUND_TRIPS = 4
/** A relay has to win clearly, since it costs another peer its bandwidth. */
const MARGIN = 0.8

/** The two ways to send one upload. */
export interface Cost {
  /** What a relay has to be sent. */
  size: number
  /** What its holders have to be sent. */
  directBytes: number
}

export interface Conditions {
  ownRate: number
  rttMs: number
  relayRates: readonly number[]
  /** Of the whole put, which this upload is a part of. */
  putBytes: number
}

export function savesEnough({ size, directBytes }: Cost): boolean {
  return directBytes - size >= LEAST_SAVING_BYTES
}

/**
 * Relays work side by side while the writer sends, so for a long file even relays on lines like the writer's
 * own are a gain. The last upload is forwarded by one relay, after everything else.
 */
export function isRelayFaster({ size, directBytes }: Cost, conditions: Conditions): boolean {
  const { ownRate, rttMs, relayRates } = conditions
  const total = Math.max(size, conditions.putBytes)
  const expansion = directBytes / size
  const sending = Math.max(total / ownRate, (expansion * (total - size)) / sum(relayRates))
  const relayed = sending + directBytes / Math.max(...relayRates) + (EXTRA_ROUND_TRIPS * rttMs) / 1000
  return relayed < (MARGIN * expansion * total) / ownRate
}
