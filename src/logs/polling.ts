import { Changes } from '../base/changes.ts'
import { toError } from '../base/errors.ts'

/** Asks some members at once, and keeps what each of them says. */
export class Poll<T> {
  readonly answers = new Map<number, T>()
  readonly failures = new Map<number, Error>()
  readonly changes = new Changes()

  constructor(members: readonly number[], ask: (member: number) => Promise<T>) {
    for (const member of members) {
      void ask(member)
        .then(
          (answer) => this.answers.set(member, answer),
          (error: unknown) => this.failures.set(member, toError(error)),
        )
        .then(() => this.changes.announce())
    }
  }

  get first(): T | undefined {
    const [answer] = this.answers.values()
    return answer
  }
}
