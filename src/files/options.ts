import { z } from 'zod'
import { Cancelling } from '../base/options.ts'
import { DEFAULT_EPOCHS, Epochs } from '../ledger/lifetimes.ts'
import { UPLOAD_MODES, type UploadMode } from '../upload/modes.ts'
import type { Progress } from './progress.ts'
import { CLASS_NAMES, type ClassName } from './storage-class.ts'

export type { Progress }

export interface CallOptions {
  signal?: AbortSignal
  onProgress?: (progress: Progress) => void
}

export interface PutOptions extends CallOptions {
  /** `blob` by default. */
  class?: ClassName
  /** How long to keep it, counting the current epoch. 30 by default. */
  epochs?: number
  name?: string
  contentType?: string
  /** Encrypts content, name and type. The id then carries the key, and so is a secret. */
  encrypt?: boolean
  /** Lets an encrypted put of a stream resume. It must change whenever the content does. */
  resumeKey?: string
  /** Not even its owner can delete it before it expires. For blobs only. */
  permanent?: boolean
  /** `relay` sends the file once, to storage peers that encode it and send it on. By default, as the peer was told. */
  upload?: UploadMode
}

export interface PutPathOptions extends PutOptions {
  /** Told of what is left out of a folder: Holdfast's data folders, unfinished downloads, sockets, pipes and devices. */
  onSkipped?: (path: string) => void
}

export interface PathOptions extends CallOptions {
  /** A path inside a folder. It may also follow the id, as in `ID/docs/a.txt`. */
  path?: string
}

export interface EntriesOptions extends PathOptions {
  /** Also what lies in the folders that it holds. */
  recursive?: boolean
}

export interface GetOptions extends PathOptions {
  /** `end` is exclusive, and may lie past the end of the file. */
  range?: { start?: number; end?: number }
}

export interface SaveOptions extends GetOptions {
  /** Overwrites files that exist. */
  force?: boolean
}

const Attribute = z.string().refine((text) => Buffer.byteLength(text) <= 1024, 'at most 1,024 bytes')
export const Offset = z.int().min(0)

function callback<T>(): z.ZodType<(value: T) => void> {
  return z.custom<(value: T) => void>((value) => typeof value === 'function', 'expected a function')
}

export const CallOptions = Cancelling.extend({ onProgress: callback<Progress>().optional() })

export const PutOptions = CallOptions.extend({
  class: z.enum(CLASS_NAMES).default('blob'),
  epochs: Epochs.default(DEFAULT_EPOCHS),
  name: Attribute.default(''),
  contentType: Attribute.default(''),
  encrypt: z.boolean().default(false),
  resumeKey: Attribute.optional(),
  permanent: z.boolean().default(false),
  upload: z.enum(UPLOAD_MODES).optional(),
})

export const PutPathOptions = PutOptions.extend({ onSkipped: callback<string>().optional() })

export const PathOptions = CallOptions.extend({ path: z.string().max(65_536).optional() })

export const EntriesOptions = PathOptions.extend({ recursive: z.boolean().default(false) })

export const GetOptions = PathOptions.extend({
  range: z
    .strictObject({ start: Offset.optional(), end: Offset.or(z.literal(Infinity)).optional() })
    .optional(),
})

export const SaveOptions = GetOptions.extend({ force: z.boolean().optional() })
