import type { after } from '../base/clock.ts'
import type { Line } from './line.ts'

/** Before its first bytes can come, a peer may have to be dialled, asked and given credit. */
const ROUND_TRIPS_TO_BEGIN = 8

/**
 * A timer for a download from `peer`, which can be had elsewhere too. It starts again until a span passes in
 * which our line had room and the peer still sent far less than others do.
 */
export function whenSlow(line: Line, peer: Uint8Array): typeof after {
  return (ms, callback) => {
    const watch = (): (() => void) => {
      const isSlow = line.watch(peer)
      return line.after(ms + ROUND_TRIPS_TO_BEGIN * line.rttMs + line.upload.delayMs, () => {
        if (isSlow()) callback()
        else cancel = watch()
      })
    }
    let cancel = watch()
    return () => cancel()
  }
}
