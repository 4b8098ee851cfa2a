import { multiaddr, type Multiaddr } from '@multiformats/multiaddr'
import { concat, equalBytes, fromBase64Url, NO_BYTES, toBase64Url } from '../base/bytes.ts'
import { decode } from '../base/codec.ts'
import { ensure, HoldfastError } from '../base/errors.ts'
import { cleanPasted } from '../base/pasted.ts'
import { HASH_BYTES, hashFor } from '../crypto/hash.ts'
import { Invite as InviteMessage } from '../generated/peer.ts'
import { MAX_ADDRESS_LENGTH } from '../net/addresses.ts'

/** It is no secret. The network id lets a newcomer check everything that these peers tell it. */
export interface Invite {
  networkId: Uint8Array
  addresses: Multiaddr[]
}

const PREFIX = 'hf1i'
const CHECKSUM_BYTES = 4
const MAX_ADDRESSES = 32
const ADVICE = 'copy it again, whole, from `holdfast invite`'

const checksumOf = (bytes: Uint8Array): Uint8Array => hashFor('invite', bytes).subarray(0, CHECKSUM_BYTES)

export function formatInvite({ networkId, addresses }: Invite): string {
  const bytes = InviteMessage.encode({
    networkId,
    addresses: addresses.slice(0, MAX_ADDRESSES).map(({ bytes }) => bytes),
  })
  return PREFIX + toBase64Url(concat([bytes, checksumOf(bytes)]))
}

export function parseInvite(input: string): Invite {
  const text = cleanPasted(input)
  ensure(
    text.startsWith(PREFIX),
    'INVALID_INPUT',
    `That is not an invite, which starts with ${PREFIX}; ${ADVICE}`,
  )
  const sealed = fromBase64Url(text.slice(PREFIX.length)) ?? NO_BYTES
  const bytes = sealed.subarray(0, -CHECKSUM_BYTES)
  const intact = equalBytes(checksumOf(bytes), sealed.subarray(-CHECKSUM_BYTES))
  ensure(intact, 'INVALID_INPUT', `The invite is cut short or mistyped; ${ADVICE}`)
  const { networkId, addresses } = decode(InviteMessage, bytes, 'invite')
  ensure(
    networkId.length === HASH_BYTES && addresses.length > 0,
    'INVALID_INPUT',
    'The invite names no network or no peer',
  )
  ensure(
    addresses.every(({ length }) => length <= MAX_ADDRESS_LENGTH),
    'INVALID_INPUT',
    'The invite holds an address that is too long',
  )
  try {
    return { networkId, addresses: addresses.map((address) => multiaddr(address)) }
  } catch (cause) {
    throw new HoldfastError('INVALID_INPUT', 'The invite holds an address that is none', { cause })
  }
}
