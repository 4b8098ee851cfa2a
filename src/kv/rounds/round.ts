import { type ErrorCode, hasCode, HoldfastError, toError } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import type { Query } from '../../generated/kv.ts'
import type { Method } from '../../net/method.ts'
import { faultsAmong } from '../generations.ts'

/** A request without the fields that the transport fills in. */
export type Unaddressed<Request> = Omit<Request, 'generation' | 'pass'>

/** The way to one generation's servers. All that the rounds do to the world goes through it. */
export interface Servers {
  readonly count: number
  call<Request extends Query, Response>(
    server: number,
    method: Method<Request, Response>,
    request: Unaddressed<Request>,
  ): Promise<Response>
  pause(ms: number): Promise<void>
}

/** Refusals that mean something to the caller, once an honest server is among those who give them. */
const VERDICTS: readonly ErrorCode[] = ['WRONG_EPOCH', 'NO_SPACE', 'UNAUTHORIZED', 'EXPIRED']

export function quorumOf(servers: number): number {
  return servers - faultsAmong(servers)
}

/**
 * Asks every server at once. From a quorum's answers on, `conclude` sees each new one until it gives a
 * result. The round fails when it can get none, with `WRONG_EPOCH` if the bucket is moving.
 */
export function round<Answer, Result>(
  count: number,
  ask: (server: number) => Promise<Answer>,
  conclude: (answers: ReadonlyMap<number, Answer>) => Result | undefined,
): Promise<Result> {
  return new Promise((resolve, reject) => {
    const answers = new Map<number, Answer>()
    const failures: Error[] = []
    let isOver = false
    const hear = async (server: number): Promise<void> => {
      await ask(server).then(
        (answer) => answers.set(server, answer),
        (error: unknown) => failures.push(toError(error)),
      )
      if (isOver) return
      const result = answers.size >= quorumOf(count) ? conclude(answers) : undefined
      const failure = result === undefined ? failureOf(count, answers.size, failures) : undefined
      isOver = result !== undefined || failure !== undefined
      if (result !== undefined) resolve(result)
      else if (failure !== undefined) reject(failure)
    }
    for (const server of range(count)) hear(server).catch(reject)
  })
}

/** A round that any quorum's answers end. */
export function quorumRound<Answer>(
  count: number,
  ask: (server: number) => Promise<Answer>,
): Promise<Map<number, Answer>> {
  return round(count, ask, (answers) => new Map(answers))
}

/** Gives `undefined` while more answers could change the outcome, or explain it better. */
function failureOf(count: number, answered: number, failures: readonly Error[]): Error | undefined {
  const faults = faultsAmong(count)
  const allHeard = answered + failures.length === count
  if (!allHeard && failures.length <= faults) return undefined
  const refusals = VERDICTS.map((code) => failures.filter((error) => hasCode(error, code)))
  const verdict = refusals.find((same) => same.length > faults)?.[0]
  if (verdict !== undefined) return verdict
  if (!allHeard && refusals.some((same) => same.length > 0)) return undefined
  const moving = failures.find((error) => hasCode(error, 'WRONG_EPOCH'))
  if (moving !== undefined) return moving
  const [cause] = failures
  const message =
    failures.length > faults
      ? `${failures.length} of the bucket's ${count} servers failed, and it needs ${quorumOf(count)} to answer (${cause?.message ?? ''}); try again when more are up`
      : `Too few of the bucket's ${count} servers have an intact fragment of the latest value; try again, or write the key anew`
  return new HoldfastError('UNAVAILABLE', message, { cause })
}
