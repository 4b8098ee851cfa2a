const ERROR_CODES = [
  'NOT_FOUND',
  'EXPIRED',
  'UNAVAILABLE',
  'INCONSISTENT',
  'INVALID_ID',
  'INVALID_INPUT',
  'TOO_LARGE',
  'NO_SPACE',
  'NO_CREDIT',
  'UNAUTHORIZED',
  'DIR_IN_USE',
  'ABORTED',
  /** A data folder that is not Holdfast's, is of a newer format, or belongs to another network. */
  'INVALID_DIR',
  /** Stored bytes failed their checksum. */
  'DAMAGED',
  /** A peer cannot do this now, and the same request may succeed later. */
  'BUSY',
  /** The request was made for another epoch than the current one. */
  'WRONG_EPOCH',
  'TIMEOUT',
  /** A fault of Holdfast's own. */
  'INTERNAL',
] as const

export type ErrorCode = (typeof ERROR_CODES)[number]

/** Callers branch on `code`; `message` names the cause and what to do. */
export class HoldfastError extends Error {
  override readonly name = 'HoldfastError'
  readonly code: ErrorCode

  constructor(code: ErrorCode, message: string, options?: ErrorOptions) {
    super(message, options)
    this.code = code
  }
}

export function isErrorCode(text: string): text is ErrorCode {
  return (ERROR_CODES as readonly string[]).includes(text)
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is HoldfastError {
  return error instanceof HoldfastError && codes.includes(error.code)
}

/** Rebuilds an error that another peer reported. Its words are a stranger's, so they are cut and cleaned. */
export function reportedError(code: string, message: string): HoldfastError {
  return new HoldfastError(
    isErrorCode(code) ? code : 'INTERNAL',
    message.slice(0, 300).replace(/\p{C}/gu, ' '),
  )
}

/** Refuses bad input, from a user or a peer. */
export function ensure(condition: boolean, code: ErrorCode, message: string): asserts condition {
  if (!condition) throw new HoldfastError(code, message)
}

/** For a value that our own logic guarantees. */
export function present<T>(value: T | undefined): T {
  if (value === undefined) throw new HoldfastError('INTERNAL', 'A value that must exist is missing')
  return value
}

export function toError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(String(thrown))
}

/** The `code` of an error from Node or a library, such as `ENOENT`. */
export function systemCode(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined
}
