import { HoldfastError, toError } from './errors.ts'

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

/** Protobuf lets a sender leave out any nested message. */
export function required<T>(field: T | undefined, what: string): T {
  if (field === undefined) throw new HoldfastError('INVALID_INPUT', `The ${what} is missing`)
  return field
}

export const RawBytes: Codec<Uint8Array> = { encode: (bytes) => bytes, decode: (bytes) => bytes }

export const Nothing: Codec<null> = { encode: () => new Uint8Array(0), decode: () => null }
