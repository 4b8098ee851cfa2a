// What an archive's id is, and what it unlocks. Every key here encrypts one plaintext only.
import { createCipheriv } from 'node:crypto'
import { asPlainBytes, concat, equalBytes } from '../../base/bytes.ts'
import { decode } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { ensureIdLength } from '../../base/pasted.ts'
import { HASH_BYTES, hashFor } from '../../crypto/hash.ts'
import type { Signer } from '../../crypto/signatures.ts'
import { type ArchiveRecord, Root } from '../../generated/archive-state.ts'
import { TAG_BYTES } from '../ledger/leasing.ts'
import { archiveKey, OWNER_BYTES } from '../ledger/records.ts'

const ROOT_STEP = 256

/** AES-256-CTR, which is its own inverse. Hashes of the plaintexts do the authenticating. */
export function crypt(key: Uint8Array, purpose: string, bytes: Uint8Array): Uint8Array {
  return asPlainBytes(createCipheriv('aes-256-ctr', hashFor(purpose, key), new Uint8Array(16)).update(bytes))
}

function cryptForOwner(signer: Signer, handle: Uint8Array, key: Uint8Array): Uint8Array {
  return crypt(signer.secretFor('archive-owner', handle), 'archive-owner', key)
}

/** The secret that finds, decrypts and checks an archive: the start of its owner's key, and the hash of its root. */
export class Capability {
  readonly owner: Uint8Array
  readonly key: Uint8Array

  constructor(owner: Uint8Array, key: Uint8Array) {
    this.owner = owner.subarray(0, OWNER_BYTES)
    this.key = key
  }

  static parse(bytes: Uint8Array): Capability {
    const fits = bytes.length === OWNER_BYTES + HASH_BYTES
    ensureIdLength(fits)
    return new Capability(bytes, bytes.subarray(OWNER_BYTES))
  }

  /** Nobody can guess the root, since it holds the stripes' keys. */
  static seal(
    owner: Uint8Array,
    root: Omit<Root, 'padding'>,
  ): { capability: Capability; sealed: Uint8Array } {
    const { length } = Root.encode(root)
    const plain = Root.encode({ ...root, padding: new Uint8Array(2 * ROOT_STEP - (length % ROOT_STEP)) })
    const capability = new Capability(owner, hashFor('archive-key', plain))
    return { capability, sealed: crypt(capability.key, 'archive-root', plain) }
  }

  /** Of one of the signer's own archives. */
  static recover(signer: Signer, { handle, ownersKey }: ArchiveRecord): Capability {
    return new Capability(signer.publicKey, cryptForOwner(signer, handle, ownersKey))
  }

  get bytes(): Uint8Array {
    return concat([this.owner, this.key])
  }

  get handle(): Uint8Array {
    return hashFor('archive-handle', this.key)
  }

  get recordKey(): string {
    return archiveKey(this.owner, this.handle)
  }

  /** It differs for each lease, so the ledger's state does not show which leases belong together. */
  tagFor(lease: Uint8Array): Uint8Array {
    return hashFor('archive-tag', this.key, lease).subarray(0, TAG_BYTES)
  }

  sealFor(owner: Signer): Uint8Array {
    return cryptForOwner(owner, this.handle, this.key)
  }

  unseal(sealed: Uint8Array): Root {
    const plain = crypt(this.key, 'archive-root', sealed)
    const isTrue = equalBytes(hashFor('archive-key', plain), this.key)
    ensure(isTrue, 'INCONSISTENT', "The archive's owner has published a root that does not match its id")
    return decode(Root, plain, "archive's root")
  }
}
