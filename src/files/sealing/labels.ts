import { asBuffer, fromBase64Url, NO_BYTES, toBase64Url, utf8 } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import type { Lease } from '../../ledger/expiry.ts'
import type { Attributes } from '../storage-class.ts'
import type { FileCipher } from './cipher.ts'

const SEALED_TYPE = 'application/vnd.holdfast.sealed'
/** So much still fits an attribute once it is sealed and spelt in base64. */
const MAX_SEALED_BYTES = 640

/** The attributes that others see of an encrypted file. From the salt, its owner alone can derive the key again. */
export function sealAttributes(cipher: FileCipher, salt: Uint8Array, attributes: Attributes): Attributes {
  const seal = (field: keyof Attributes): string => {
    const plain = utf8(attributes[field])
    ensure(
      plain.length <= MAX_SEALED_BYTES,
      'INVALID_INPUT',
      `An encrypted file's ${field} has at most ${MAX_SEALED_BYTES} bytes`,
    )
    return toBase64Url(cipher.seal(utf8(`attribute ${field}`), plain))
  }
  return { name: seal('name'), contentType: [SEALED_TYPE, toBase64Url(salt), seal('contentType')].join(';') }
}

export function saltOf({ contentType }: Attributes): Uint8Array | undefined {
  const [type, salt = ''] = contentType.split(';')
  return type === SEALED_TYPE ? fromBase64Url(salt) : undefined
}

/** Warnings reach the log, so they do not name an encrypted file. */
export function leaseOfFile(record: Attributes & { endEpoch: number }): Lease {
  const isPlain = record.name !== '' && saltOf(record) === undefined
  return { kind: 'file', label: isPlain ? JSON.stringify(record.name) : undefined, endEpoch: record.endEpoch }
}

/** `undefined` unless they were sealed with this cipher. */
export function unsealAttributes(cipher: FileCipher, sealed: Attributes): Attributes | undefined {
  const unseal = (field: keyof Attributes): string | undefined => {
    const bytes = fromBase64Url(sealed[field].split(';').at(-1) ?? '') ?? NO_BYTES
    const plain = cipher.unseal(utf8(`attribute ${field}`), bytes)
    return plain && asBuffer(plain).toString()
  }
  const [name, contentType] = [unseal('name'), unseal('contentType')]
  return name === undefined || contentType === undefined ? undefined : { name, contentType }
}
