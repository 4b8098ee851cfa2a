import { type ConsensusMessage, Step } from '../generated/consensus.ts'
import { SLOWEST_RATE } from '../net/window.ts'
import type { Parts } from './parts.ts'

/** Among equals, a proposal's way out and the votes' way back are two steps. */
const SLOW_FACTOR = 4
/** Less than a change of leader costs. */
const NEGLIGIBLE_MS = 50
/** The time in which the others check a block is not its leader's fault. */
const CHECKED_BYTES_PER_MS = 250
/** Each quick block makes up for a slow one. */
const SLOW_BLOCKS = 3

/** Times a leader's own blocks, to tell when the others would be much quicker with another. */
export class Pace {
  readonly #parts: Parts
  /** The height of each other member's latest message. */
  readonly #heard = new Map<number, number>()
  #block: { height: number; bytes: number; proposedAt: number; precommittedAt?: number } | undefined
  #slowBlocks = 0

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** If the others need this member's vote, they gain nothing by it. */
  get shouldStepDown(): boolean {
    const { committee, height } = this.#parts.chain
    const voting = [...this.#heard].flatMap(([member, at]) => (at >= height - 1 ? member : []))
    return this.#slowBlocks >= SLOW_BLOCKS && committee.isQuorum(voting)
  }

  noteHeard(sender: Uint8Array, { height }: ConsensusMessage): void {
    const member = this.#parts.chain.committee.indexOf(sender)
    if (member !== undefined) this.#heard.set(member, height)
  }

  noteSent({ height, proposal, votes }: ConsensusMessage): void {
    if (proposal?.round === 0 && this.#block?.height !== height)
      this.#block = { height, bytes: proposal.value.length, proposedAt: performance.now() }
    if (this.#block?.height === height && votes.some(({ step }) => step === Step.PRECOMMIT))
      this.#block.precommittedAt ??= performance.now()
  }

  /** Call it at each new height. */
  noteBlock(): void {
    const { chain, network } = this.#parts
    const { committee, election } = chain
    const { line } = network
    const block = this.#block
    for (const member of this.#heard.keys())
      if (member >= committee.members.length) this.#heard.delete(member)
    if (election.term.leader !== committee.indexOf(network.self) || block?.height !== chain.height) {
      this.#slowBlocks = 0
      return
    }
    const now = performance.now()
    const { bytes, proposedAt, precommittedAt = now } = block
    const sendingMs = (committee.members.length * bytes) / Math.max(line.upload.window.bestRate, SLOWEST_RATE)
    const prevotesMs = precommittedAt - proposedAt - bytes / CHECKED_BYTES_PER_MS
    const isLineSlow = line.delayMs + sendingMs > NEGLIGIBLE_MS
    const isSlow = isLineSlow && prevotesMs > Math.max(NEGLIGIBLE_MS, SLOW_FACTOR * (now - precommittedAt))
    this.#slowBlocks = Math.max(0, this.#slowBlocks + (isSlow ? 1 : -1))
  }
}
