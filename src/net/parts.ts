import { type Codec as MessageCodec, writer } from 'protons-runtime'
import { Uint8ArrayList } from 'uint8arraylist'
import { KiB } from '../base/bytes.ts'
import type { Codec } from '../base/codec.ts'

export type Body = Uint8Array | Uint8ArrayList

/** A codec for the wire, which may give its bytes in parts. */
export interface WireCodec<T> extends Codec<T> {
  encodeInParts?(value: NoInfer<T>): Uint8ArrayList
}

const LONG_BYTES = 16 * KiB

/** Sends a message's long fields as they lie, without a copy. They must not change until they are sent. */
export function uncopied<T>(message: Codec<T> & { codec(): MessageCodec<T> }): WireCodec<T> {
  return { ...message, encodeInParts: (value) => encodeInParts(message.codec(), value) }
}

export function forWire<T>(codec: WireCodec<T>, value: T): Body {
  return codec.encodeInParts?.(value) ?? codec.encode(value)
}

function encodeInParts<T>(codec: MessageCodec<T>, value: T): Uint8ArrayList {
  const scalars = writer()
  const copyBytes = scalars.bytes.bind(scalars)
  const outer: Uint8ArrayList[] = []
  let parts = new Uint8ArrayList()

  function flush(): Uint8ArrayList {
    parts.append(scalars.finish())
    scalars.reset()
    return parts
  }
  function delimit(field: Body): typeof scalars {
    scalars.uint32(field.byteLength)
    flush().append(field)
    return scalars
  }
  scalars.bytes = (bytes) => (bytes.length < LONG_BYTES ? copyBytes(bytes) : delimit(bytes))
  scalars.fork = () => {
    outer.push(flush())
    parts = new Uint8ArrayList()
    return scalars
  }
  scalars.ldelim = () => {
    const inner = flush()
    parts = outer.pop() ?? new Uint8ArrayList()
    return delimit(inner)
  }
  codec.encode(value, scalars, { lengthDelimited: false })
  return flush()
}
