// The paper's Locate: who the members of a group are.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { toHex } from '../base/bytes.ts'
import { ensure, hasCode, present } from '../base/errors.ts'
import { Recent } from '../base/recent.ts'
import type { Candidacy } from '../generated/archive.ts'
import type { ServiceContext } from '../ledger/service.ts'
import { Experience } from '../net/hedging.ts'
import { checkClaim, type Claim, inquire, type Inquiry, type Statement } from './claims.ts'
import type { Group } from './groups.ts'
import { type Contact, type Ranked, reachFor, Registry } from './registry.ts'
import { bestFirst, candidatesFor } from './rules.ts'
import { PROOFS_PER_TURN } from './selection.ts'

export interface View {
  group: Group
  /** Best first: the members are the first `wanted`. */
  candidates: Claim[]
  /** All that claim a fragment, members or not, best first. */
  holders: Claim[]
  /** How many were passed over for lack of room. */
  full: number
}

interface Search {
  group: Group
  unasked: Ranked[]
  claims: Claim[]
}

interface Question {
  group: Group
  to: Ranked
  claims: Claim[]
}

const MIN_PATIENCE_MS = 1000
const MAX_PATIENCE_MS = 10_000
/** For a peer that somebody else has found absent already. */
const SECOND_CHANCE_MS = 4000
const MAX_ABSENCES = 4096
const ABSENCE_MEMORY_MS = 10 * 60_000

export function membersOf({ group, candidates }: View): Claim[] {
  return candidates.slice(0, group.shape.wanted)
}

export function holdingMembersOf(view: View): Claim[] {
  return membersOf(view).filter(({ holds }) => holds)
}

/** Each call takes at most `GROUPS_PER_INQUIRY` groups. */
export class Locator {
  readonly registry: Registry
  readonly #context: ServiceContext
  readonly #experience = new Experience(MIN_PATIENCE_MS)
  /** Those that have missed their second chance. */
  readonly #absent = new Recent<string, true>(MAX_ABSENCES, ABSENCE_MEMORY_MS)

  constructor(context: ServiceContext) {
    this.registry = new Registry(context.ledger)
    this.#context = context
  }

  /** Asks outward from each chunk until enough candidates have answered. */
  locate(groups: readonly Group[], signal: AbortSignal): Promise<View[]> {
    return this.#complete(
      groups.map((group) => this.#begin(group)),
      signal,
    )
  }

  async locateOne(group: Group, signal: AbortSignal): Promise<View> {
    return present((await this.locate([group], signal))[0])
  }

  /**
   * Follows another peer's search. A proof is as good from any hand, so it asks only the peers that were
   * left out: leaving out better ones is the one way to make a loser look selected.
   */
  async retrace(group: Group, shown: readonly Candidacy[], signal: AbortSignal): Promise<View> {
    const search = this.#begin(group)
    const { unasked, claims } = search
    const told = new Map(shown.map((candidacy) => [toHex(candidacy.peer), candidacy]))
    const omitted: Question[] = []
    const covered = unasked.filter(({ name }) => told.has(name)).slice(0, candidatesFor(group.shape.wanted))
    for (const to of unasked.splice(0, unasked.findIndex((ranked) => ranked === covered.at(-1)) + 1)) {
      const candidacy = told.get(to.name)
      if (candidacy === undefined) {
        if (!to.left && !this.#absent.has(to.name)) omitted.push({ group, to, claims })
        continue
      }
      const statement = { ...candidacy, isFull: false, isParting: false }
      const claim = checkClaim(this.#context.signer, group, to, statement)
      ensure(claim !== undefined, 'UNAUTHORIZED', "A candidate's selection proof is false")
      if (claims.push(claim) % PROOFS_PER_TURN === 0) await nextTurn()
    }
    return present((await this.#complete([search], signal, omitted))[0])
  }

  /** The groups in which each of the given members still claims its fragment. Known members need show no proof. */
  async confirm<T extends { group: Group; members: readonly Contact[] }>(
    views: readonly T[],
    signal: AbortSignal,
  ): Promise<T[]> {
    const questions = views.flatMap((view) => view.members.map((to) => ({ view, group: view.group, to })))
    const confirmed = new Map<T, number>()
    const onStatement = ({ view }: (typeof questions)[number], { holds }: Statement): void => {
      if (holds) confirmed.set(view, (confirmed.get(view) ?? 0) + 1)
    }
    await inquire(this.#context, { ...this.#patiently(), questions, withProofs: false, onStatement }, signal)
    return views.filter((view) => confirmed.get(view) === view.members.length)
  }

  /** The names of those among `members` that claim their fragment now. */
  async holdersAmong(group: Group, members: readonly Contact[], signal: AbortSignal): Promise<Set<string>> {
    const seats = members.map((member) => ({ group, member, members: [member] }))
    return new Set((await this.confirm(seats, signal)).map(({ member }) => member.name))
  }

  #begin(group: Group): Search {
    return {
      group,
      unasked: this.registry.roll.nearest(group.chunk, reachFor(group.shape.wanted)),
      claims: [],
    }
  }

  async #complete(searches: Search[], signal: AbortSignal, omitted?: Question[]): Promise<View[]> {
    const onStatement = ({ group, to, claims }: Question, statement: Statement): void => {
      const claim = checkClaim(this.#context.signer, group, to, statement)
      if (claim !== undefined) claims.push(claim)
    }
    let questions = omitted ?? []
    do {
      const manner = omitted === undefined ? this.#patiently() : this.#briefly()
      await inquire(this.#context, { ...manner, questions, withProofs: true, onStatement }, signal)
      questions = searches.flatMap(nextWave)
    } while (questions.length > 0)
    return searches.map(viewOf)
  }

  #patiently(): Manner {
    const experience = this.#experience
    const startedAt = performance.now()
    return {
      height: this.#context.ledger.height,
      timeoutMs: ({ peer }) => (experience.doubts(peer) ? experience.patienceMs : MAX_PATIENCE_MS),
      onEnd: ({ peer, name }, error) => {
        if (hasCode(error, 'TIMEOUT')) experience.noteSlow(peer)
        if (error !== undefined) return
        experience.noteAnswer(peer, performance.now() - startedAt)
        this.#absent.delete(name)
      },
    }
  }

  #briefly(): Manner {
    return {
      height: this.#context.ledger.height,
      timeoutMs: () => SECOND_CHANCE_MS,
      onEnd: ({ name }, error) => {
        if (hasCode(error, 'TIMEOUT', 'UNAVAILABLE')) this.#absent.set(name, true)
      },
    }
  }
}

type Manner = Pick<Inquiry<unknown>, 'height' | 'timeoutMs' | 'onEnd'>

function isEligible({ left, isFull, isParting }: Claim): boolean {
  return !left && !isFull && !isParting
}

function nextWave({ group, unasked, claims }: Search): Question[] {
  const missing = candidatesFor(group.shape.wanted) - claims.filter(isEligible).length
  return unasked.splice(0, Math.max(0, missing)).map((to) => ({ group, to, claims }))
}

function viewOf({ group, claims }: Search): View {
  const nearestFirst = claims.filter(isEligible).sort((a, b) => a.rank - b.rank)
  return {
    group,
    candidates: bestFirst(nearestFirst.slice(0, candidatesFor(group.shape.wanted))),
    holders: bestFirst(claims.filter(({ holds }) => holds)),
    full: claims.filter(({ isFull }) => isFull).length,
  }
}
