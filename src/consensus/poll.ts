import { Changes } from '../base/changes.ts'
import { toError } from '../base/errors.ts'
import { abortable, atMost } from '../base/signals.ts'

/** Once a quorum is out of reach, the others get a moment more, so that the error gives true counts. */
export const LAST_REFUSALS_MS = 1000
/** When a poll counts what is held, those who are slower than a quorum get this long. */
export const LAST_ANSWERS_MS = 2000

/** Asks some members at once, and keeps what each of them says, in the order in which they do. */
export class Poll<Member, Answer> {
  readonly answers = new Map<Member, Answer>()
  readonly failures = new Map<Member, Error>()
  /** Resolves once every member has answered or failed. */
  readonly ended: Promise<unknown>
  readonly #asked: number
  readonly #changes = new Changes()

  constructor(members: readonly Member[], ask: (member: Member, at: number) => Promise<Answer>) {
    const hear = async (member: Member, at: number): Promise<void> => {
      try {
        this.answers.set(member, await ask(member, at))
      } catch (error) {
        this.failures.set(member, toError(error))
      }
      this.#changes.announce()
    }
    this.#asked = members.length
    this.ended = Promise.all(members.map(hear))
  }

  get first(): Answer | undefined {
    const [answer] = this.answers.values()
    return answer
  }

  /** How many have neither answered nor failed. */
  get awaited(): number {
    return this.#asked - this.answers.size - this.failures.size
  }

  /** Resolves once `condition` holds, which is checked now and after every answer and failure. */
  until(condition: () => boolean, signal: AbortSignal): Promise<void> {
    return this.#changes.until(condition, signal)
  }

  /** Gives those who are still awaited so long to answer. */
  async linger(ms: number, signal: AbortSignal): Promise<void> {
    await atMost(ms, signal, (limited) => abortable(this.ended, limited))
  }

  hasHeardFrom(member: Member): boolean {
    return this.answers.has(member) || this.failures.has(member)
  }

  /** Whether `needed` members answer, as soon as that is sure. */
  async reaches(needed: number, signal: AbortSignal): Promise<boolean> {
    const { answers } = this
    await this.until(() => answers.size >= needed || answers.size + this.awaited < needed, signal)
    return answers.size >= needed
  }
}
