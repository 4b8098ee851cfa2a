import { z } from 'zod'
import { type ErrorCode, hasCode, HoldfastError } from '../base/errors.ts'

/** The HTTP status, Walrus's name for it, and Walrus's reason if it has one. */
type Answer = readonly [code: number, status: string, reason?: string]

const ANSWERS: Record<ErrorCode, Answer> = {
  INVALID_ID: [400, 'INVALID_ARGUMENT', 'INVALID_ID_FORMAT'],
  INVALID_INPUT: [400, 'INVALID_ARGUMENT', 'MALFORMED_REQUEST'],
  NO_CREDIT: [402, 'FAILED_PRECONDITION'],
  UNAUTHORIZED: [403, 'PERMISSION_DENIED'],
  NOT_FOUND: [404, 'NOT_FOUND', 'BLOB_NOT_FOUND'],
  EXPIRED: [404, 'NOT_FOUND', 'BLOB_NOT_FOUND'],
  TOO_LARGE: [413, 'SIZE_EXCEEDED', 'BLOB_TOO_LARGE'],
  BUSY: [429, 'RESOURCE_EXHAUSTED'],
  INCONSISTENT: [500, 'INTERNAL', 'INTERNAL_ERROR'],
  DAMAGED: [500, 'INTERNAL', 'INTERNAL_ERROR'],
  DIR_IN_USE: [500, 'INTERNAL'],
  INVALID_DIR: [500, 'INTERNAL'],
  INTERNAL: [500, 'INTERNAL', 'INTERNAL_ERROR'],
  ABORTED: [503, 'UNAVAILABLE'],
  UNAVAILABLE: [503, 'UNAVAILABLE', 'BLOB_UNAVAILABLE'],
  WRONG_EPOCH: [503, 'UNAVAILABLE'],
  TIMEOUT: [504, 'DEADLINE_EXCEEDED'],
  NO_SPACE: [507, 'RESOURCE_EXHAUSTED'],
}

/** An error with an answer of its own, in place of the usual one for its code. */
export class Refusal extends HoldfastError {
  readonly answer: Answer

  constructor(code: ErrorCode, message: string, answer: Answer) {
    super(code, message)
    this.answer = answer
  }
}

/** Walrus's shape. */
export const ErrorBody = z.object({
  error: z.object({
    status: z.string(),
    code: z.int(),
    message: z.string(),
    details: z.array(
      z.object({
        '@type': z.literal('ErrorInfo'),
        reason: z.string(),
        domain: z.string(),
        metadata: z.object({ code: z.string().describe("The library's error code") }),
      }),
    ),
  }),
})
export type ErrorBody = z.infer<typeof ErrorBody>

export function errorBody(error: HoldfastError, asWalrus: boolean): ErrorBody {
  const [code, status, reason = error.code] = error instanceof Refusal ? error.answer : ANSWERS[error.code]
  const origin = asWalrus
    ? { reason, domain: code === 500 ? 'global' : 'daemon.walrus.space' }
    : { reason: error.code, domain: 'holdfast' }
  const details = [{ '@type': 'ErrorInfo' as const, ...origin, metadata: { code: error.code } }]
  return { error: { status, code, message: error.message, details } }
}

/** Fastify's own refusals carry a status; anything else is our fault, and its text stays in the log. */
export function asHoldfastError(error: unknown): HoldfastError {
  if (error instanceof HoldfastError) return error
  const status = error instanceof Error && 'statusCode' in error ? Number(error.statusCode) : 500
  if (status >= 500 || !(error instanceof Error))
    return new HoldfastError('INTERNAL', 'The peer failed; see its log')
  return new HoldfastError(status === 413 ? 'TOO_LARGE' : 'INVALID_INPUT', error.message)
}

/** Walrus answers in plain text to what it refuses before a handler runs. */
export function isPlainInWalrus(error: HoldfastError): boolean {
  return (
    !(error instanceof Refusal) &&
    ('validationContext' in error || hasCode(error, 'INVALID_ID', 'TOO_LARGE', 'BUSY'))
  )
}
