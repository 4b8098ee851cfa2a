import { z } from 'zod'
import type { Logger } from '../base/tasks.ts'
import type { NetworkRules } from '../ledger/rules/genesis.ts'
import type { TransportName } from '../net/addresses.ts'
import { Rules } from '../peer/founding.ts'
import { PeerOptions } from '../peer/options.ts'

export interface DevnetOptions extends Partial<NetworkRules> {
  /** 10 by default. */
  peers?: number
  /** How many of them, from the first, have stake: 10 by default. */
  committee?: number
  /** `tcp` by default. */
  transport?: TransportName
  /** A devnet that is already there resumes. By default, a temporary folder that goes on `stop()`. */
  dir?: string
  /** Fixes the peers' identities, and which pieces `damage` picks. */
  seed?: number | string
  logger?: Logger
}

export const MAX_PEERS = 2000

export const DevnetOptions = Rules.extend({
  peers: z.int().min(1).max(MAX_PEERS).optional(),
  committee: z.int().min(1).optional(),
  transport: z.enum(['tcp', 'quic', 'memory']).optional(),
  dir: z.string().min(1).optional(),
  seed: z.number().or(z.string()).optional(),
  logger: PeerOptions.shape.logger,
})

export const NewPeer = z.strictObject({
  stake: z
    .int()
    .min(0)
    .max(10 ** 12)
    .default(0),
  capacity: z.int().min(0).optional(),
})
