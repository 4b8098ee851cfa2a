// A peer that is itself overloaded cannot tell who else is slow. If its time-outs ran on regardless,
// the retries of many chains would take the time that their blocks need.
import { atMost, sleep } from '../base/signals.ts'
import { Experience } from '../net/hedging.ts'

const OVERLOADED = 0.9
const MAX_STRETCH = 8
const SAMPLE_MS = 500

let sample = { since: performance.eventLoopUtilization(), isOverloaded: false }

function wasOverloaded(): boolean {
  const { idle, active, utilization } = performance.eventLoopUtilization(sample.since)
  if (idle + active >= SAMPLE_MS)
    sample = { since: performance.eventLoopUtilization(), isOverloaded: utilization > OVERLOADED }
  return sample.isOverloaded
}

/** Hedges late while this process is overloaded. */
export class PatientExperience extends Experience {
  override get patienceMs(): number {
    return super.patienceMs * (wasOverloaded() ? MAX_STRETCH / 2 : 1)
  }
}

/** Milliseconds on a clock that runs slowly while this process is at work. */
export function patientNow(): number {
  const { idle, active } = performance.eventLoopUtilization()
  return idle + active / MAX_STRETCH
}

/** Calls back after `ms`, or a multiple of it while this process has no idle time. Returns the way to cancel. */
export function afterPatiently(ms: number, callback: () => void): () => void {
  let timer: NodeJS.Timeout
  const wait = (stretch: number): void => {
    const before = performance.eventLoopUtilization()
    timer = setTimeout(() => {
      const isOverloaded = performance.eventLoopUtilization(before).utilization > OVERLOADED
      if (isOverloaded && stretch < MAX_STRETCH) wait(stretch + 1)
      else callback()
    }, ms)
  }
  wait(1)
  return () => clearTimeout(timer)
}

export function patiently<T>(
  ms: number,
  signal: AbortSignal,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T | undefined> {
  return atMost(ms, signal, work, afterPatiently)
}

export function sleepPatiently(ms: number, signal: AbortSignal): Promise<void> {
  return patiently(ms, signal, (limited) => sleep(ms * MAX_STRETCH, limited))
}
