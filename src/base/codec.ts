import { equalBytes } from './bytes.ts'
import { ensure, HoldfastError, toError } from './errors.ts'

/** What each generated protobuf message provides. */
export interface Codec<T> {
  encode(value: NoInfer<T>): Uint8Array
  decode(bytes: Uint8Array): T
}

/** Decodes bytes from outside; `what` names them in the error. */
export function decode<T>(codec: Codec<T>, bytes: Uint8Array, what: string): T {
  try {
    return codec.decode(bytes)
  } catch (cause) {
    throw new HoldfastError('INVALID_INPUT', `Malformed ${what}: ${toError(cause).message}`, { cause })
  }
}

/** For bytes that are stored or passed on, which their sender could otherwise pad with unknown fields. */
export function decodeExactly<T>(codec: Codec<T>, bytes: Uint8Array, what: string): T {
  const value = decode(codec, bytes, what)
  ensure(equalBytes(codec.encode(value), bytes), 'INVALID_INPUT', `Malformed ${what}: it is padded`)
  return value
}

/** Protobuf lets a sender leave out any nested message. */
export function required<T>(field: T | undefined, what: string): T {
  if (field === undefined) throw new HoldfastError('INVALID_INPUT', `The ${what} is missing`)
  return field
}

export const RawBytes: Codec<Uint8Array> = { encode: (bytes) => bytes, decode: (bytes) => bytes }

export const Nothing: Codec<null> = { encode: () => new Uint8Array(0), decode: () => null }
