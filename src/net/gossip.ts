import { type GossipSub, TopicValidatorResult } from '@libp2p/gossipsub'
import { toHex } from '../base/bytes.ts'
import { ensure, hasCode } from '../base/errors.ts'
import type { Logger, Tasks } from '../base/tasks.ts'
import type { Line } from './line.ts'
import type { Interceptor } from './method.ts'
import { keyOf } from './peer-ids.ts'
import type { Reputation } from './reputation.ts'
import type { ByteCounts } from './traffic.ts'
import { SLOWEST_RATE } from './window.ts'

export interface Topic {
  readonly name: string
  readonly maxBytes: number
  /** Whether its messages also travel by request, so that a peer whose line lacks room need not pass them on. */
  readonly isShortcut?: boolean
}

/**
 * Checks a message and acts on it. `true` passes it on; `false` drops it as stale or premature;
 * `INVALID_INPUT` counts towards a ban of the peer that sent it. `UNAUTHORIZED`, which may depend on
 * how far either peer has caught up, only rations that peer's messages.
 */
export type Validator = (message: Uint8Array, sender: Uint8Array) => boolean | Promise<boolean>

interface Parts {
  pubsub: GossipSub
  line: Line
  networkId: Uint8Array
  interceptor: Interceptor
  reputation: Reputation
  counts: ByteCounts
  tasks: Tasks
  log: Logger
}

/** Gossip goes past the scheduler, so it gets only this part of the upload, and this much of it at once. */
const LINE_SHARE = 1 / 4
const BURST_MS = 500
/** How many peers gossipsub sends a message to, as a rule. */
const COPIES = 6

/** Best-effort broadcast on one network's topics. */
export class Gossip {
  readonly #parts: Parts
  /** The line's time that shortcuts have taken beyond their share, as of `at`. */
  #spent = { ms: 0, at: 0 }

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Returns the way to leave the topic. */
  join(topic: Topic, validate: Validator): () => void {
    const { pubsub, interceptor, reputation, counts, tasks, log } = this.#parts
    const name = this.#nameOf(topic)
    pubsub.topicValidators.set(name, async (peerId, { data }) => {
      counts.received += data.length
      const sender = keyOf(peerId)
      if (sender === undefined) return TopicValidatorResult.Reject
      if (!reputation.admits(toHex(sender), topic.name)) return TopicValidatorResult.Ignore
      try {
        ensure(data.length <= topic.maxBytes, 'INVALID_INPUT', 'The message is too large')
        const accepted = !tasks.signal.aborted && (await validate(data, sender)) && interceptor.allowsGossip()
        const isPassedOn = accepted && this.#takeRoom(topic, data)
        return isPassedOn ? TopicValidatorResult.Accept : TopicValidatorResult.Ignore
      } catch (error) {
        log.debug({ err: error }, `dropped gossip on ${topic.name}`)
        if (hasCode(error, 'INVALID_INPUT')) reputation.report(sender, 'malformed')
        if (hasCode(error, 'UNAUTHORIZED')) reputation.noteRefusal(sender, topic.name)
        const blameworthy = hasCode(error, 'INVALID_INPUT', 'UNAUTHORIZED')
        return blameworthy ? TopicValidatorResult.Reject : TopicValidatorResult.Ignore
      }
    })
    pubsub.subscribe(name)
    return () => {
      if (!tasks.signal.aborted) pubsub.unsubscribe(name)
      pubsub.topicValidators.delete(name)
    }
  }

  publish(topic: Topic, message: Uint8Array): void {
    const { pubsub, interceptor, counts, tasks } = this.#parts
    if (!interceptor.allowsGossip() || !this.#takeRoom(topic, message)) return
    tasks.spawn(`publishing on ${topic.name}`, async () => {
      const { recipients } = await pubsub.publish(this.#nameOf(topic), message)
      counts.sent += recipients.length * message.length
    })
  }

  #takeRoom(topic: Topic, { length }: Uint8Array): boolean {
    if (!topic.isShortcut) return true
    const { pubsub, line } = this.#parts
    const copies = Math.min(COPIES, pubsub.getSubscribers(this.#nameOf(topic)).length)
    const at = performance.now()
    const owedMs = Math.max(0, this.#spent.ms - LINE_SHARE * (at - this.#spent.at))
    const ms = owedMs + (copies * length) / Math.max(line.upload.window.bestRate, SLOWEST_RATE)
    if (ms <= BURST_MS) this.#spent = { ms, at }
    return ms <= BURST_MS
  }

  #nameOf(topic: Topic): string {
    return `/holdfast/${toHex(this.#parts.networkId)}/${topic.name}/1`
  }
}
