// The paper's Locate, and its persistence claims. One signed exchange with a peer covers many groups.
import { randomBytes } from 'node:crypto'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { hasBit, KiB } from '../base/bytes.ts'
import { decode } from '../base/codec.ts'
import { ensure, hasCode, present } from '../base/errors.ts'
import { throwIfAborted } from '../base/signals.ts'
import { Claims } from '../generated/archive.ts'
import type { ServiceContext } from '../ledger/service.ts'
import { Experience } from '../net/hedging.ts'
import type { Group } from './groups.ts'
import { askClaims, CLAIMS_PURPOSE, claimsMessage, MAX_HEADER_BYTES } from './protocol.ts'
import { type Listed, type Ranked, reachFor, Registry } from './registry.ts'
import { bestFirst, type Candidate, candidatesFor, scoreOf } from './rules.ts'
import { luckOf, PROOF_BYTES } from './selection.ts'

/** What a peer with a true selection proof says about one group. */
export interface Claim extends Ranked, Candidate {
  name: string
  caches: boolean
  /** It lacks the fragment, and has no room for it. */
  isFull: boolean
}

export interface View {
  group: Group
  /** Best first: the members are the first `wanted`. */
  candidates: Claim[]
  /** All that claim a fragment, members or not. */
  holders: Claim[]
  /** How many were passed over for lack of room. */
  full: number
}

interface Search {
  group: Group
  unasked: Ranked[]
  claims: Claim[]
}

type Contact = Pick<Listed, 'peer' | 'name'>

/** A disk rounds a piece up to a block, and indexes it. */
const DISK_SLACK_BYTES = 5 * KiB
const MIN_PATIENCE_MS = 1000
const PROOFS_PER_TURN = 32

export function membersOf({ group, candidates }: View): Claim[] {
  return candidates.slice(0, group.shape.wanted)
}

/** Each call takes at most `GROUPS_PER_INQUIRY` groups. */
export class Locator {
  readonly registry: Registry
  readonly #context: ServiceContext
  readonly #experience = new Experience(MIN_PATIENCE_MS)

  constructor(context: ServiceContext) {
    this.registry = new Registry(context.ledger)
    this.#context = context
  }

  /** Asks outward from each chunk until enough candidates have answered. */
  async locate(groups: readonly Group[], signal: AbortSignal): Promise<View[]> {
    const { roll } = this.registry
    const searches = groups.map((group): Search => {
      return { group, unasked: roll.nearest(group.chunk, reachFor(group.shape.wanted)), claims: [] }
    })
    for (;;) {
      const wave = searches.flatMap((search) => {
        const { wanted } = search.group.shape
        const missing = candidatesFor(wanted) - search.claims.filter(isEligible).length
        return search.unasked
          .splice(0, Math.max(0, missing))
          .map((to) => ({ search, group: search.group, to }))
      })
      if (wave.length === 0) return searches.map(viewOf)
      await this.#inquire(wave, true, signal, ({ search, to }, claims, at) => {
        const claim = this.#check(search.group, to, claims, at)
        if (claim !== undefined) search.claims.push(claim)
      })
    }
  }

  /** The groups in which each of the given members still claims its fragment. Known members need show no proof. */
  async confirm<T extends { group: Group; members: readonly Contact[] }>(
    views: readonly T[],
    signal: AbortSignal,
  ): Promise<T[]> {
    const questions = views.flatMap((view) => view.members.map((to) => ({ view, group: view.group, to })))
    const confirmed = new Map<T, number>()
    await this.#inquire(questions, false, signal, ({ view }, { held }, at) => {
      if (hasBit(held, at)) confirmed.set(view, (confirmed.get(view) ?? 0) + 1)
    })
    return views.filter((view) => confirmed.get(view) === view.members.length)
  }

  async #inquire<Question extends { group: Group; to: Contact }>(
    questions: readonly Question[],
    withProofs: boolean,
    signal: AbortSignal,
    note: (question: Question, claims: Claims, at: number) => void,
  ): Promise<void> {
    const byPeer = new Map<string, Question[]>()
    for (const question of questions) {
      const batch = byPeer.get(question.to.name) ?? []
      if (batch.push(question) === 1) byPeer.set(question.to.name, batch)
    }
    const exchanges = [...byPeer.values()].map(async (batch) => {
      const groups = batch.map(({ group }) => group)
      const claims = await this.#ask(present(batch[0]).to.peer, groups, withProofs, signal).catch(
        () => undefined,
      )
      if (claims === undefined) return
      for (const [at, question] of batch.entries()) {
        if (signal.aborted) return
        note(question, claims, at)
        if (withProofs && (at + 1) % PROOFS_PER_TURN === 0) await nextTurn()
      }
    })
    await Promise.all(exchanges)
    throwIfAborted(signal)
  }

  async #ask(peer: Uint8Array, groups: Group[], withProofs: boolean, signal: AbortSignal): Promise<Claims> {
    const { network, ledger, signer } = this.#context
    const experience = this.#experience
    const request = { groups, withProofs, nonce: randomBytes(16), height: ledger.height }
    const timeoutMs = experience.doubts(peer) ? experience.patienceMs : undefined
    const startedAt = performance.now()
    try {
      const { claims, signature } = await network.call(peer, askClaims, request, { signal, timeoutMs })
      const isSigned = signer.verify(peer, CLAIMS_PURPOSE, claimsMessage(request, claims), signature)
      ensure(isSigned, 'UNAUTHORIZED', 'The signature on the claims is false')
      experience.noteAnswer(peer, performance.now() - startedAt)
      return decode(Claims, claims, 'claims')
    } catch (error) {
      if (hasCode(error, 'TIMEOUT')) experience.noteSlow(peer)
      throw error
    }
  }

  #check({ chunk, shape }: Group, ranked: Ranked, claims: Claims, at: number): Claim | undefined {
    const proof = claims.proofs.subarray(at * PROOF_BYTES, (at + 1) * PROOF_BYTES)
    const luck = luckOf(this.#context.signer, ranked.peer, chunk, proof)
    if (luck === undefined) return undefined
    const holds = hasBit(claims.held, at)
    const isFull = !holds && claims.room < shape.fragmentBytes + MAX_HEADER_BYTES + DISK_SLACK_BYTES
    const left = ranked.left || hasBit(claims.parting, at)
    return {
      ...ranked,
      left,
      score: scoreOf(ranked.rank, luck),
      holds,
      caches: hasBit(claims.cached, at),
      isFull,
    }
  }
}

function isEligible({ left, isFull }: Claim): boolean {
  return !left && !isFull
}

function viewOf({ group, claims }: Search): View {
  return {
    group,
    candidates: bestFirst(claims.filter(isEligible)),
    holders: claims.filter(({ holds }) => holds),
    full: claims.filter(({ isFull }) => isFull).length,
  }
}
