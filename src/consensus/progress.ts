import { Step } from '../generated/consensus.ts'
import type { Voters } from './voters.ts'

/** Orders the steps of all rounds. */
function stage(round: number, step: Step): number {
  return 2 * round + (step === Step.PRECOMMIT ? 1 : 0)
}

/** How far each member has come in one height, by its latest vote. */
export class Progress {
  readonly #voters: Voters
  readonly #stages = new Map<number, number>()

  constructor(voters: Voters) {
    this.#voters = voters
  }

  note(member: number, round: number, step: Step): void {
    this.#stages.set(member, Math.max(stage(round, step), this.#stages.get(member) ?? 0))
  }

  hasReached(member: number, round: number, step: Step): boolean {
    return (this.#stages.get(member) ?? -1) >= stage(round, step)
  }

  quorumHasReached(round: number, step: Step): boolean {
    return this.#voters.isQuorum(
      this.#voters.indexes.filter((member) => this.hasReached(member, round, step)),
    )
  }

  /** The latest round in which an honest member must have voted, if there is one. */
  latestHonestRound(): number | undefined {
    let weight = 0
    for (const [member, reached] of [...this.#stages].sort(([, a], [, b]) => b - a)) {
      weight += this.#voters.weightOf([member])
      if (weight > this.#voters.faults) return Math.floor(reached / 2)
    }
    return undefined
  }
}
