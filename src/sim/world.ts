// The simulated network. Everything in it follows from the seed, so groups can be run one by one and still share nodes.
export const HOURS_PER_YEAR = 24 * 365

export interface WorldOptions {
  seed: number
  nodes: number
  /** Failures for each node and year. */
  churn: number
  /** The share of nodes that claim fragments and store none. */
  dishonest: number
}

/** A node that fails is replaced at once by a stranger, in the same place. */
export interface Node {
  place: number
  generation: number
  isHonest: boolean
  /** In hours. */
  failsAt: number
}

const Use = { lifetime: 1, honesty: 2, luck: 3, place: 4, choice: 5 }

/** MurmurHash3's finaliser. */
function mix(value: number): number {
  let mixed = Math.imul(value ^ (value >>> 16), 0x85ebca6b)
  mixed = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35)
  return mixed ^ (mixed >>> 16)
}

export class World {
  readonly options: WorldOptions

  constructor(options: WorldOptions) {
    this.options = options
  }

  /** The node in a place at a time. */
  nodeAt(place: number, hours: number): Node {
    let node = this.#node(place, 0, 0)
    while (node.failsAt <= hours) node = this.successorOf(node)
    return node
  }

  successorOf({ place, generation, failsAt }: Node): Node {
    return this.#node(place, generation + 1, failsAt)
  }

  /** The places nearest to a chunk by XOR distance, nearest first. */
  nearest(chunk: number, count: number): number[] {
    const { nodes } = this.options
    const target = Math.floor(this.#uniform(Use.place, chunk, 0, 0) * nodes)
    const places: number[] = []
    for (let distance = 0; places.length < Math.min(count, nodes); distance++) {
      if ((target ^ distance) < nodes) places.push(target ^ distance)
    }
    return places
  }

  /** Stands for the node's VRF output. */
  luckOf({ place, generation }: Node, chunk: number): number {
    return this.#uniform(Use.luck, place, generation, chunk)
  }

  /** Uniform in (0, 1), for the `turn`th choice about one subject. */
  choice(subject: number, turn: number): number {
    return this.#uniform(Use.choice, subject, turn, 0)
  }

  #node(place: number, generation: number, joinsAt: number): Node {
    const { churn, dishonest } = this.options
    const lifetime = (-Math.log(this.#uniform(Use.lifetime, place, generation, 0)) * HOURS_PER_YEAR) / churn
    return {
      place,
      generation,
      isHonest: this.#uniform(Use.honesty, place, generation, 0) >= dishonest,
      failsAt: joinsAt + lifetime,
    }
  }

  #uniform(use: number, a: number, b: number, c: number): number {
    return ((mix(mix(mix(mix(mix(this.options.seed) + use) + a) + b) + c) >>> 0) + 0.5) / 2 ** 32
  }
}
