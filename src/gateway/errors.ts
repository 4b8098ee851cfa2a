import { type ErrorCode, HoldfastError } from '../base/errors.ts'

const STATUSES: Record<ErrorCode, [number, string]> = {
  INVALID_ID: [400, 'INVALID_ARGUMENT'],
  INVALID_INPUT: [400, 'INVALID_ARGUMENT'],
  NO_CREDIT: [402, 'FAILED_PRECONDITION'],
  UNAUTHORIZED: [403, 'PERMISSION_DENIED'],
  NOT_FOUND: [404, 'NOT_FOUND'],
  EXPIRED: [404, 'NOT_FOUND'],
  TOO_LARGE: [413, 'SIZE_EXCEEDED'],
  BUSY: [429, 'RESOURCE_EXHAUSTED'],
  INCONSISTENT: [500, 'INTERNAL'],
  DAMAGED: [500, 'INTERNAL'],
  DIR_IN_USE: [500, 'INTERNAL'],
  INVALID_DIR: [500, 'INTERNAL'],
  INTERNAL: [500, 'INTERNAL'],
  ABORTED: [503, 'UNAVAILABLE'],
  UNAVAILABLE: [503, 'UNAVAILABLE'],
  WRONG_EPOCH: [503, 'UNAVAILABLE'],
  TIMEOUT: [504, 'DEADLINE_EXCEEDED'],
  NO_SPACE: [507, 'RESOURCE_EXHAUSTED'],
}

/** Walrus's shape. `metadata.code` is the library's error code. */
export interface ErrorBody {
  error: {
    status: string
    code: number
    message: string
    details: { '@type': 'ErrorInfo'; reason: string; domain: string; metadata: { code: ErrorCode } }[]
  }
}

export function errorBody(
  { code: ours, message }: HoldfastError,
  [code, status] = STATUSES[ours],
): ErrorBody {
  const details = [
    { '@type': 'ErrorInfo' as const, reason: ours, domain: 'holdfast', metadata: { code: ours } },
  ]
  return { error: { status, code, message, details } }
}

/** Fastify's own refusals carry a status; anything else is our fault, and its text stays in the log. */
export function asHoldfastError(error: unknown): HoldfastError {
  if (error instanceof HoldfastError) return error
  const status = error instanceof Error && 'statusCode' in error ? Number(error.statusCode) : 500
  if (status >= 500 || !(error instanceof Error))
    return new HoldfastError('INTERNAL', 'The peer failed; see its log')
  return new HoldfastError(status === 413 ? 'TOO_LARGE' : 'INVALID_INPUT', error.message)
}
