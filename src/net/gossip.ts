import { type GossipSub, TopicValidatorResult } from '@libp2p/gossipsub'
import { toHex } from '../base/bytes.ts'
import { ensure, hasCode } from '../base/errors.ts'
import type { Logger, Tasks } from '../base/tasks.ts'
import type { Interceptor } from './method.ts'
import { keyOf } from './peer-ids.ts'
import type { Reputation } from './reputation.ts'
import type { ByteCounts } from './traffic.ts'

export interface Topic {
  readonly name: string
  readonly maxBytes: number
}

/**
 * Checks a message and acts on it. `true` passes it on; `false` drops it as stale or premature;
 * `INVALID_INPUT` counts towards a ban of the peer that sent it. `UNAUTHORIZED`, which may depend on
 * how far either peer has caught up, only rations that peer's messages.
 */
export type Validator = (message: Uint8Array, sender: Uint8Array) => boolean | Promise<boolean>

interface Parts {
  pubsub: GossipSub
  networkId: Uint8Array
  interceptor: Interceptor
  reputation: Reputation
  counts: ByteCounts
  tasks: Tasks
  log: Logger
}

/** Best-effort broadcast on one network's topics. */
export class Gossip {
  readonly #parts: Parts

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
        return accepted ? TopicValidatorResult.Accept : TopicValidatorResult.Ignore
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
    if (!interceptor.allowsGossip()) return
    tasks.spawn(`publishing on ${topic.name}`, async () => {
      const { recipients } = await pubsub.publish(this.#nameOf(topic), message)
      counts.sent += recipients.length * message.length
    })
  }

  #nameOf(topic: Topic): string {
    return `/holdfast/${toHex(this.#parts.networkId)}/${topic.name}/1`
  }
}
