import { z } from 'zod'
import { HoldfastError } from './errors.ts'

/** The option that every call takes. */
export const Cancelling = z.strictObject({ signal: z.instanceof(AbortSignal).optional() })

/** Checks what a user passed, and names the first thing that is wrong with it. */
export function checked<T>(schema: z.ZodType<T>, input: unknown, what: string): T {
  const result = schema.safeParse(input)
  if (result.success) return result.data
  const [{ path, message } = { path: [], message: 'invalid' }] = result.error.issues
  throw new HoldfastError(
    'INVALID_INPUT',
    `Bad ${what}${path.length > 0 ? ` "${path.join('.')}"` : ''}: ${message}`,
  )
}

/** For a call that takes no other option. */
export function signalOf(options: { signal?: AbortSignal } | undefined): AbortSignal | undefined {
  return options === undefined ? undefined : checked(Cancelling, options, 'option').signal
}
