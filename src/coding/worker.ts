// The entry point of the pool's threads.
import { move, transferableSymbol, valueSymbol } from 'piscina'
import { type JobName, type ParametersOf, type ResultOf, runHere } from './jobs/index.ts'

export interface Task<Name extends JobName = JobName> {
  name: Name
  parameters: ParametersOf<Name>
  /** Holds the parts of the input end to end. */
  parcel: ArrayBuffer
  lengths: number[]
}

export interface Reply<Name extends JobName = JobName> {
  result: ResultOf<Name>
  /** Sent back for reuse. Left here, it would wait long for a garbage collection. */
  parcel: ArrayBuffer
}

export default function work({ name, parameters, parcel, lengths }: Task): unknown {
  let end = 0
  const input = lengths.map((length) => new Uint8Array(parcel, (end += length) - length, length))
  const result = runHere(name, parameters, input)
  const outputs = Object.values<Uint8Array | Uint8Array[]>({ ...result }).flat()
  const reply = {
    [valueSymbol]: { result, parcel } satisfies Reply,
    [transferableSymbol]: [parcel, ...outputs.map((bytes) => bytes.buffer)],
  }
  return move(reply)
}
