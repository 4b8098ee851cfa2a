import { randomBytes } from 'node:crypto'
import { equalBytes, NO_BYTES, toHex, utf8 } from '../../base/bytes.ts'
import { RawBytes } from '../../base/codec.ts'
import { inSegments } from '../../base/segments.ts'
import { hashFor } from '../../crypto/hash.ts'
import type { Signer } from '../../crypto/signatures.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import type { Shelf } from '../../store/database.ts'
import type { Attributes, Putting, StorageClass, StoredFile } from '../storage-class.ts'
import { BLOCK_BYTES, FileCipher, plainSize } from './cipher.ts'
import { saltOf, sealAttributes, unsealAttributes } from './labels.ts'

const SALT_BYTES = 16
/** Bounds the shelf. Two puts that share a slot lose at most the chance to resume. */
const SLOT_BYTES = 2

/** Encrypts files for one owner, each under a key of its own. */
export class Sealer {
  readonly #signer: Signer
  /** The salts of unfinished puts. Their keys were never handed out, so another put may take them over. */
  readonly #unfinished: Shelf<Uint8Array>
  readonly #slotsInUse = new Set<string>()

  constructor({ signer, database }: ServiceContext) {
    this.#signer = signer
    this.#unfinished = database.shelf('unfinished-puts', RawBytes)
  }

  async put(
    storage: StorageClass,
    bytes: AsyncIterable<Uint8Array>,
    putting: Putting,
  ): Promise<StoredFile & { key: Uint8Array }> {
    const blocks = inSegments(bytes, BLOCK_BYTES)
    try {
      const first = await blocks.next().then((next) => (next.done ? NO_BYTES : next.value))
      const slot = hashFor('put-slot', hashFor('put-name', utf8(`${storage.name}/${putting.name}`)), first)
      return await this.#withSalt(storage, toHex(slot.subarray(0, SLOT_BYTES)), async (salt) => {
        const key = this.#keyOf(salt)
        const cipher = new FileCipher(key)
        let done = 0
        const stored = await storage.put(cipher.sealBlocks(first, blocks), {
          ...putting,
          ...sealAttributes(cipher, salt, putting),
          onStored(count) {
            putting.onStored(plainSize(done + count) - plainSize(done))
            done += count
          },
        })
        return { ...stored, size: plainSize(stored.size), key }
      })
    } finally {
      blocks.return(undefined).catch(() => undefined)
    }
  }

  /** The key and true attributes of a file that this owner encrypted. */
  recognise(sealed: Attributes): (Attributes & { key: Uint8Array }) | undefined {
    const salt = saltOf(sealed)
    if (salt === undefined) return undefined
    const key = this.#keyOf(salt)
    const attributes = unsealAttributes(new FileCipher(key), sealed)
    return attributes && { ...attributes, key }
  }

  #keyOf(salt: Uint8Array): Uint8Array {
    return this.#signer.secretFor('file-key', salt)
  }

  async #withSalt<T>(storage: StorageClass, slot: string, put: (salt: Uint8Array) => Promise<T>): Promise<T> {
    if (this.#slotsInUse.has(slot)) return put(randomBytes(SALT_BYTES))
    this.#slotsInUse.add(slot)
    try {
      const left = this.#unfinished.get(slot)
      const salt = left && !(await isListed(storage, left)) ? left : randomBytes(SALT_BYTES)
      await this.#unfinished.put(slot, salt)
      const result = await put(salt)
      await this.#unfinished.delete(slot)
      return result
    } finally {
      this.#slotsInUse.delete(slot)
    }
  }
}

/** A put may have finished just before a crash, and then a listing gives its key away. */
async function isListed(storage: StorageClass, salt: Uint8Array): Promise<boolean> {
  for await (const file of storage.list()) if (equalBytes(saltOf(file) ?? NO_BYTES, salt)) return true
  return false
}
