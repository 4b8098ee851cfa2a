import { toHex } from '../base/bytes.ts'
import { Scope, sleep } from '../base/signals.ts'
import type { ConsensusMessage } from '../generated/consensus.ts'
import type { Method } from '../net/method.ts'
import type { Parts } from './parts.ts'

/** A long message that is under way. */
interface Sending {
  height: number
  round: number
  scope: Scope
  isOutdated: boolean
}

/** A member that is only a moment behind can still use it. After that it fetches the final block. */
const OUTDATED_GRACE_MS = 500

/**
 * Sends one chain's consensus messages. One that carries a long value is not repeated while it is under way,
 * and is withdrawn once its round is over, so that it holds up nothing on either member's line.
 */
export class VoteSender<Request> {
  readonly #parts: Pick<Parts, 'network' | 'tasks'>
  readonly #method: Method<Request, null>
  readonly #underWay = new Map<string, Sending>()

  constructor(parts: Pick<Parts, 'network' | 'tasks'>, method: Method<Request, null>) {
    this.#parts = parts
    this.#method = method
  }

  /** `request` is `message` as the method carries it. */
  send(member: Uint8Array, message: ConsensusMessage, request: Request): void {
    const { network, tasks } = this.#parts
    const { height, proposal, candidate, votes } = message
    const round = proposal?.round ?? votes[0]?.round
    this.#withdrawBefore(height, round ?? 0)
    const { length = 0 } = (proposal ?? candidate)?.value ?? {}
    if (length <= network.line.upload.unslicedBytes) return network.notify(member, this.#method, request)

    const key = [toHex(member), height, round ?? 'candidate'].join()
    if (this.#underWay.has(key) || network.dialer.seemsDown(member)) return
    const scope = new Scope([tasks.signal])
    this.#underWay.set(key, { height, round: round ?? Infinity, scope, isOutdated: false })
    tasks.spawn('sending a proposal', () =>
      network.call(member, this.#method, request, { signal: scope.signal }).finally(() => {
        this.#underWay.delete(key)
        scope.close()
      }),
    )
  }

  #withdrawBefore(height: number, round: number): void {
    for (const sending of this.#underWay.values()) {
      if (sending.isOutdated || (sending.height - height || sending.round - round) >= 0) continue
      sending.isOutdated = true
      this.#parts.tasks.spawn('withdrawing a proposal', async () => {
        await sleep(OUTDATED_GRACE_MS, sending.scope.signal).catch(() => undefined)
        sending.scope.close()
      })
    }
  }
}
