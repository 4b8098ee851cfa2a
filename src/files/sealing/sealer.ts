import { randomBytes } from 'node:crypto'
import { concat, equalBytes, NO_BYTES, toHex, utf8 } from '../../base/bytes.ts'
import { RawBytes } from '../../base/codec.ts'
import { hashFor } from '../../crypto/hash.ts'
import type { Signer } from '../../crypto/signatures.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import type { Shelf } from '../../store/database.ts'
import type { Attributes, Putting, StorageClass, StoredFile } from '../storage-class.ts'
import { FileCipher, plainSize } from './cipher.ts'
import { saltOf, sealAttributes, unsealAttributes } from './labels.ts'

const SALT_BYTES = 16
/** Bounds the shelf. Two puts that share a slot lose at most the chance to resume. */
const SLOT_BYTES = 2

/** Encrypts files for one owner, each under a key of its own. */
export class Sealer {
  readonly #signer: Signer
  /** The salt and fingerprint of each unfinished put. Other content must not get its key, which opens what it left. */
  readonly #unfinished: Shelf<Uint8Array>
  readonly #slotsInUse = new Set<string>()

  constructor({ signer, database }: ServiceContext) {
    this.#signer = signer
    this.#unfinished = database.shelf('unfinished-puts', RawBytes)
  }

  /** `resumeKey` stands for the exact content. Without one, an interrupted put starts again under a new key. */
  put(
    storage: StorageClass,
    bytes: AsyncIterable<Uint8Array>,
    putting: Putting,
    resumeKey?: string,
  ): Promise<StoredFile & { key: Uint8Array }> {
    const putUnder = async (salt: Uint8Array): Promise<StoredFile & { key: Uint8Array }> => {
      const key = this.#keyOf(salt)
      const cipher = new FileCipher(key)
      let done = 0
      const stored = await storage.put(cipher.sealStream(bytes), {
        ...putting,
        ...sealAttributes(cipher, salt, putting),
        onStored(count) {
          putting.onStored(plainSize(done + count) - plainSize(done))
          done += count
        },
      })
      return { ...stored, size: plainSize(stored.size), key }
    }
    return resumeKey === undefined
      ? putUnder(randomBytes(SALT_BYTES))
      : this.#withSalt(storage, resumeKey, putUnder)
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

  async #withSalt<T>(
    storage: StorageClass,
    resumeKey: string,
    put: (salt: Uint8Array) => Promise<T>,
  ): Promise<T> {
    const fingerprint = hashFor('unfinished-put', utf8(`${storage.name}/${resumeKey}`))
    const slot = toHex(fingerprint.subarray(0, SLOT_BYTES))
    if (this.#slotsInUse.has(slot)) return put(randomBytes(SALT_BYTES))
    this.#slotsInUse.add(slot)
    try {
      const noted = this.#unfinished.get(slot) ?? NO_BYTES
      const left = equalBytes(noted.subarray(SALT_BYTES), fingerprint) && noted.subarray(0, SALT_BYTES)
      const salt = left && !(await isListed(storage, left)) ? left : randomBytes(SALT_BYTES)
      await this.#unfinished.put(slot, concat([salt, fingerprint]))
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
