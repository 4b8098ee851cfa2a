import { pino } from 'pino'
import { vi } from 'vitest'
import { equalBytes } from '../../src/base/bytes.ts'
import { Verifier } from '../../src/crypto/signatures.ts'
import { LocalDevnet } from '../../src/devnet/local-devnet.ts'
import { createPeer } from '../../src/index.ts'
import { Gossip } from '../../src/net/gossip.ts'
import { Network } from '../../src/net/network.ts'
import { Reputation } from '../../src/net/reputation.ts'
import { isCoded } from './support.js'

const SAMPLES_KEPT = 8
const nameOf = ({ protocol, name }) => `${protocol}.${name}`

/**
 * A devnet whose traffic is sampled, with one hostile member and one hostile stranger. Whatever those
 * two sign passes as signed and they are never sanctioned, so that their mutants get as far as they can.
 */
export class Arena {
  /** By name: the method, and encoded requests that were really sent. */
  methods = new Map()
  /** By name: the topic, and messages that were really published. */
  topics = new Map()
  /** What any peer logged of an error without a code, or of a fault of its own. */
  faults = []

  async start() {
    const arena = this
    const { serve } = Network.prototype
    const { publish, join } = Gossip.prototype
    vi.spyOn(Network.prototype, 'serve').mockImplementation(function spy(method, handler, ...rest) {
      const samples = arena.methods.get(nameOf(method))?.samples ?? []
      arena.methods.set(nameOf(method), { method, samples })
      const sampling = (request, exchange) => {
        if (arena.#isSampling) keep(samples, () => method.request.encode(request))
        return handler(request, exchange)
      }
      return serve.call(this, method, sampling, ...rest)
    })
    vi.spyOn(Gossip.prototype, 'join').mockImplementation(function spy(topic, ...rest) {
      if (!arena.topics.has(topic.name)) arena.topics.set(topic.name, { topic, samples: [] })
      return join.call(this, topic, ...rest)
    })
    vi.spyOn(Gossip.prototype, 'publish').mockImplementation(function spy(topic, message) {
      if (arena.#isSampling) keep(arena.topics.get(topic.name)?.samples ?? [], () => message)
      return publish.call(this, topic, message)
    })

    const logger = pino({ level: 'debug', hooks: { logMethod: (said) => this.#hear(...said) } })
    this.net = await LocalDevnet.start({
      peers: 5,
      committee: 4,
      shards: 4,
      transport: 'memory',
      challengeMs: 1000,
      logger,
    })
    this.owner = await createPeer({ join: this.net.invite, upload: 'relay', logger })
    this.member = this.net.at(0)
    this.stranger = this.net.at(4)
    return this
  }

  #isSampling = true

  /** From here on the two are hostile, and no more samples are taken. */
  unleash() {
    const { verify } = Verifier.prototype
    const isHostile = (key) => [this.member, this.stranger].some((peer) => equalBytes(peer.key, key))
    this.#isSampling = false
    Verifier.prototype.verify = function lenient(key, ...rest) {
      return isHostile(key) || verify.call(this, key, ...rest)
    }
    Reputation.prototype.report = Reputation.prototype.noteRefusal = () => undefined
  }

  async stop() {
    await this.owner?.stop()
    await this.net?.stop()
  }

  #hear({ err }, message) {
    const isBug = err instanceof TypeError || err instanceof RangeError || err?.code === 'INTERNAL'
    if (isBug && !isCoded(err)) this.faults.push(`${message}: ${err.stack}\n${err.cause?.stack ?? ''}`)
  }
}

/** The newest, since they fit the present epoch. */
function keep(samples, encode) {
  samples.push(encode())
  if (samples.length > SAMPLES_KEPT) samples.shift()
}
