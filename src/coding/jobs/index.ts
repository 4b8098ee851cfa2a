// Everything that the pool can run. A job is a synchronous function of the kernel, some plain
// parameters and one run of input bytes, given in parts. It returns fresh arrays, or lists of them, by name.
import { Kernel } from '../kernel.ts'
import { encodeBand, joinBands } from './bands.ts'
import { combineSymbols, foldSymbols } from './combinations.ts'
import { extendLine, hashSlivers, proveSymbols, recoverLines } from './lines.ts'
import { checkSignatures } from './signatures.ts'

const jobs = {
  encodeBand,
  joinBands,
  extendLine,
  hashSlivers,
  proveSymbols,
  recoverLines,
  combineSymbols,
  foldSymbols,
  checkSignatures,
}

export type JobName = keyof typeof jobs
export type ParametersOf<Name extends JobName> = Parameters<(typeof jobs)[Name]>[1]
export type ResultOf<Name extends JobName> = ReturnType<(typeof jobs)[Name]>

const JOBS: {
  [Name in JobName]: (kernel: Kernel, parameters: ParametersOf<Name>, input: Uint8Array[]) => ResultOf<Name>
} = jobs

export function runHere<Name extends JobName>(
  name: Name,
  parameters: ParametersOf<Name>,
  input: Uint8Array[],
): ResultOf<Name> {
  return Kernel.run((kernel) => JOBS[name](kernel, parameters, input))
}
