import { z } from 'zod'
import type { Logger } from '../base/tasks.ts'

export type Role = 'client' | 'storage'

export interface PeerOptions {
  /** An invite. A folder that has joined once needs none. */
  join?: string
  /** Where identity and data are kept. Without one, a temporary folder serves until `stop()`. */
  dir?: string
  /** A `storage` peer holds others' data. By default, what the folder last was, or else `client`. */
  role?: Role
  /** Multiaddrs. A client listens on none by default, and a storage peer on free ports, which it remembers. */
  listen?: string | string[]
  /** The most bytes of others' data to hold. */
  capacity?: number
  /** A pino logger. By default nothing is logged. */
  logger?: Logger
}

export const Listen = z.union([z.string().transform((address) => [address]), z.array(z.string())])

export const PeerOptions = z.strictObject({
  join: z.string().max(16_384).optional(),
  dir: z.string().min(1).optional(),
  role: z.enum(['client', 'storage']).optional(),
  listen: Listen.optional(),
  capacity: z.int().min(0).or(z.literal(Infinity)).optional(),
  logger: z
    .custom<Logger>(
      (value) => typeof (value as Partial<Logger> | null)?.child === 'function',
      'expected a pino logger',
    )
    .optional(),
})
