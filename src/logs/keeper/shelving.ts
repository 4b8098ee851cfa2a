import { hasCode } from '../../base/errors.ts'
import { Body } from '../../generated/log.ts'
import type { Pieces } from '../../store/pieces.ts'

export const PIECES_PREFIX = 'log/'

/** Lists of transactions, as pieces under one prefix. */
export class Shelving {
  readonly #pieces: Pieces
  readonly #prefix: string

  constructor(pieces: Pieces, prefix: string) {
    this.#pieces = pieces
    this.#prefix = `${PIECES_PREFIX}${prefix}/`
  }

  /** A damaged piece counts as missing, since it can be fetched again. */
  async get(key: string): Promise<Uint8Array[] | undefined> {
    try {
      const bytes = await this.#pieces.get(this.#prefix + key)
      return bytes && Body.decode(bytes).transactions
    } catch (error) {
      if (hasCode(error, 'DAMAGED')) return undefined
      throw error
    }
  }

  has(key: string): boolean {
    return this.#pieces.has(this.#prefix + key)
  }

  put(key: string, transactions: Uint8Array[]): Promise<void> {
    return this.#pieces.put(this.#prefix + key, Body.encode({ transactions }))
  }

  async keys(limit?: number): Promise<string[]> {
    const keys: string[] = []
    for await (const key of this.#pieces.keys({ prefix: this.#prefix, limit }))
      keys.push(key.slice(this.#prefix.length))
    return keys
  }

  /** Resolves to how many there were. */
  async delete(keys: readonly string[]): Promise<number> {
    await Promise.all(keys.map((key) => this.#pieces.delete(this.#prefix + key)))
    return keys.length
  }
}
