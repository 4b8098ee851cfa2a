import type { Datastore } from 'interface-datastore'
import { z } from 'zod'
import { KiB } from '../base/bytes.ts'
import type { Logger } from '../base/tasks.ts'
import type { OwnLibp2pOptions, Tuning } from '../net/tuning.ts'
import { UPLOAD_MODES, type UploadMode } from '../upload/modes.ts'

export type Role = 'client' | 'storage'

/** The limits, `announce`, `relay`, `upnp` and `mdns` stay as the folder last had them. `Infinity` lifts a limit. */
export interface PeerOptions extends Tuning {
  /** An invite. A folder that has joined once needs none. */
  join?: string
  /** Where identity and data are kept. Without one, a temporary folder serves until `stop()`. */
  dir?: string
  /** A `storage` peer holds others' data. By default, what the folder last was, or else `client`. */
  role?: Role
  /** Multiaddrs. A client listens on none by default, and a storage peer on free ports, which it remembers. */
  listen?: string | string[]
  /** The most disk that its folder may take, in bytes. If it holds more, it hands the rest over. */
  capacity?: number
  /** How its puts are sent, unless they say otherwise. `auto`, the default, uses upload relays on a slow line. */
  upload?: UploadMode
  /** For libp2p's own records, such as its address book. Users' data stays in `dir`. */
  datastore?: Datastore
  /** A pino logger. By default nothing is logged. */
  logger?: Logger
}

export const Listen = z.union([z.string().transform((address) => [address]), z.array(z.string())])

const limit = (least: number): z.ZodType<number> =>
  z.custom<number>(
    (value) => value === Infinity || (Number.isSafeInteger(value) && (value as number) >= least),
    `expected a whole number from ${least} up, or Infinity`,
  )
export const Capacity = limit(0)
// Below this, a single piece would outlast a request's deadline.
const Bandwidth = limit(32 * KiB)

const OwnLibp2p = z.custom<OwnLibp2pOptions>(
  (value) =>
    typeof value === 'object' &&
    value !== null &&
    !['privateKey', 'start', 'addresses'].some((key) => key in value),
  'expected libp2p options without privateKey, start or addresses; use dir, listen and announce',
)

export const PeerOptions = z.strictObject({
  join: z.string().max(16_384).optional(),
  dir: z.string().min(1).optional(),
  role: z.enum(['client', 'storage']).optional(),
  listen: Listen.optional(),
  capacity: Capacity.optional(),
  upload: z.enum(UPLOAD_MODES).optional(),
  maxUpload: Bandwidth.optional(),
  maxDownload: Bandwidth.optional(),
  maxConnections: limit(4).optional(),
  announce: z.array(z.string()).max(4).optional(),
  relay: z.boolean().optional(),
  upnp: z.boolean().optional(),
  mdns: z.boolean().optional(),
  libp2p: OwnLibp2p.optional(),
  datastore: z
    .custom<Datastore>(
      (value) => typeof (value as Partial<Datastore> | null)?.query === 'function',
      'expected a datastore',
    )
    .optional(),
  logger: z
    .custom<Logger>(
      (value) => typeof (value as Partial<Logger> | null)?.child === 'function',
      'expected a pino logger',
    )
    .optional(),
})
