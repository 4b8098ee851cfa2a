import { LRUCache } from 'lru-cache'
import { throwIfAborted } from '../../base/signals.ts'
import { type Group, keyOfGroup } from '../groups.ts'
import type { Listed } from '../registry.ts'
import type { Retriever } from '../retrieve.ts'
import { verdict, type Witnesses } from '../witnesses.ts'

type Member = Pick<Listed, 'peer' | 'name'>

const MAX_FAILURES = 65_536
const FAILURE_MEMORY_MS = 30 * 24 * 60 * 60 * 1000

/** A claim proves nothing, so members fetch each other's bytes now and then. */
export class Audits {
  readonly #retriever: Retriever
  readonly #failures = new LRUCache<string, true>({
    maxSize: MAX_FAILURES,
    sizeCalculation: () => 1,
    ttl: FAILURE_MEMORY_MS,
  })

  constructor(retriever: Retriever) {
    this.#retriever = retriever
  }

  /** A member that `witnesses` does not cover passes with any fragment of the right length. */
  async audit(group: Group, member: Member, witnesses: Witnesses, signal: AbortSignal): Promise<void> {
    const fragment = await this.#retriever.fetch(group, member, signal).catch(() => undefined)
    throwIfAborted(signal)
    if (fragment !== undefined && verdict(witnesses, fragment) >= 0)
      this.#failures.delete(keyOf(group, member))
    else this.#failures.set(keyOf(group, member), true)
  }

  hasFailed(group: Group, member: Member): boolean {
    return this.#failures.size > 0 && this.#failures.has(keyOf(group, member))
  }
}

function keyOf(group: Group, { name }: Member): string {
  return `${keyOfGroup(group)}/${name}`
}
