import { HoldfastError, toError } from '../base/errors.ts'
import { onAbort, Scope, throwIfAborted } from '../base/signals.ts'
import type { Outages } from '../net/outages.ts'
import { type Progress, ProgressMeter } from './progress.ts'

/** One call on a file. Until it ends, an outage pauses the peer's requests where it would otherwise fail them. */
export class Transfer {
  readonly signal: AbortSignal
  readonly meter: ProgressMeter
  readonly #scope: Scope

  private constructor(scope: Scope, meter: ProgressMeter) {
    this.#scope = scope
    this.signal = scope.signal
    this.meter = meter
  }

  /** It also ends when one of the signals fires. In an outage it begins only if that is over soon. */
  static async begin(
    line: Outages,
    signals: readonly (AbortSignal | undefined)[],
    onProgress?: (progress: Progress) => void,
  ): Promise<Transfer> {
    const transfer = new Transfer(new Scope(signals), new ProgressMeter(onProgress))
    const { signal } = transfer
    const tell = (): void => transfer.#tellWaiting(line.isCut)
    try {
      throwIfAborted(signal)
      onAbort(signal, line.changes.listen(tell))
      tell()
      if (line.isCut) await line.awaitResumption(signal)
    } catch (error) {
      transfer.end()
      throw error
    }
    onAbort(signal, line.hold())
    return transfer
  }

  end(): void {
    this.#scope.close()
  }

  /** A callback that throws ends its own transfer, and not the line's announcement to the others. */
  #tellWaiting(isWaiting: boolean): void {
    try {
      this.meter.setWaiting(isWaiting)
    } catch (cause) {
      this.#scope.close(
        new HoldfastError('ABORTED', `onProgress failed: ${toError(cause).message}`, { cause }),
      )
    }
  }
}

const dropped = new FinalizationRegistry<Scope>((scope) => scope.close())

/** A generator that its reader drops half-way never runs its `finally`. The signal fires once it is collected. */
export function untilDropped<T>(generate: (signal: AbortSignal) => AsyncGenerator<T>): AsyncGenerator<T> {
  const scope = new Scope()
  const items = generate(scope.signal)
  dropped.register(items, scope)
  return items
}
