import { Recent } from '../../base/recent.ts'
import { throwIfAborted } from '../../base/signals.ts'
import { type Group, keyOfMember } from '../groups.ts'
import type { Contact } from '../registry.ts'
import type { Retriever } from '../retrieve.ts'
import { verdict, type Witnesses } from '../witnesses.ts'

const MAX_FAILURES = 65_536
const FAILURE_MEMORY_MS = 30 * 24 * 60 * 60 * 1000

/** A claim proves nothing, so members fetch each other's bytes now and then. */
export class Audits {
  readonly #retriever: Retriever
  readonly #failures = new Recent<string, true>(MAX_FAILURES, FAILURE_MEMORY_MS)

  constructor(retriever: Retriever) {
    this.#retriever = retriever
  }

  /** A member that `witnesses` does not cover passes with any fragment of the right length. */
  async passes(group: Group, member: Contact, witnesses: Witnesses, signal: AbortSignal): Promise<boolean> {
    const fragment = await this.#retriever.fetch(group, member, signal).catch(() => undefined)
    throwIfAborted(signal)
    return fragment !== undefined && verdict(witnesses, fragment) >= 0
  }

  /** The same, but the result is remembered. */
  async audit(group: Group, member: Contact, witnesses: Witnesses, signal: AbortSignal): Promise<void> {
    const key = keyOfMember(group, member)
    if (await this.passes(group, member, witnesses, signal)) this.#failures.delete(key)
    else this.#failures.set(key, true)
  }

  hasFailed(group: Group, member: Contact): boolean {
    return this.#failures.size > 0 && this.#failures.has(keyOfMember(group, member))
  }
}
