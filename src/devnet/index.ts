import type { Devnet } from './devnet.ts'
import { LocalDevnet } from './local-devnet.ts'
import type { DevnetOptions } from './options.ts'

export type { ChurnStep } from './churn.ts'
export type { Damage } from './damage.ts'
export type { Devnet, NewPeerOptions } from './devnet.ts'
export type { Misbehaviour } from './faults/fault.ts'
export type { LineName, LineSpec } from './line/spec.ts'
export type { DevnetOptions } from './options.ts'

/** Starts real peers in this process, and resolves once all of them are registered. */
export function createDevnet(options: DevnetOptions = {}): Promise<Devnet> {
  return LocalDevnet.start(options)
}
