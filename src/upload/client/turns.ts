import { Changes } from '../../base/changes.ts'
import { Limiter } from '../../base/limiter.ts'
import { sum } from '../../base/lists.ts'
import type { Line } from '../../net/line.ts'
import { PART_BYTES } from '../protocol.ts'

/** An upload's time on the line. */
export interface Turn {
  /** Notes how many of its bytes have yet to arrive. 0 ends the turn. */
  setUnsent(bytes: number): void
}

/** Early enough to open the next upload, and to grow a new relay's window, before the line runs empty. */
const LEAD = { windows: 3, leastBytes: 2 * PART_BYTES }

/**
 * Gives uploads the line one after another, so that a relay forwards one while the next is sent. Side by side they
 * would all arrive at the end, and be forwarded while the line stood idle.
 */
export class Turns {
  readonly #line: Line
  readonly #queue = new Limiter(1, Infinity)
  readonly #unsent = new Map<Turn, number>()
  readonly #changes = new Changes()

  constructor(line: Line) {
    this.#line = line
  }

  take(size: number, signal: AbortSignal): Promise<Turn> {
    return this.#queue.run(async () => {
      await this.#changes.until(() => sum([...this.#unsent.values()]) <= this.#leadBytes, signal)
      const turn: Turn = {
        setUnsent: (bytes) => {
          if (bytes === 0) this.#unsent.delete(turn)
          else if (this.#unsent.has(turn)) this.#unsent.set(turn, bytes)
          this.#changes.announce()
        },
      }
      this.#unsent.set(turn, size)
      return turn
    }, signal)
  }

  get #leadBytes(): number {
    return Math.max(LEAD.leastBytes, LEAD.windows * this.#line.upload.window.limit(performance.now()))
  }
}
