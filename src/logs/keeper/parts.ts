import type { LogSource } from '../source.ts'
import type { Auditor } from './audits.ts'
import type { Bodies } from './bodies.ts'
import type { Chain } from './chain.ts'
import type { Allowance, Mempool } from './mempool.ts'
import type { Offenders } from './offenders.ts'
import type { Verification } from './verification.ts'

/** What all the logs on one peer share. */
export interface Commons {
  readonly auditor: Auditor
  readonly verification: Verification
  readonly offenders: Offenders
  readonly allowance: Allowance
}

/** One log's parts on one peer. */
export interface Parts extends Commons {
  readonly source: LogSource
  readonly chain: Chain
  readonly mempool: Mempool
  readonly bodies: Bodies
}
