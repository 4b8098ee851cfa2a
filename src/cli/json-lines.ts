import type { Readable } from 'node:stream'
import { MiB } from '../base/bytes.ts'
import { ensure, HoldfastError, toError } from '../base/errors.ts'
import { inGroupsOf } from '../base/lists.ts'
import { printable } from './text.ts'

export interface Line {
  /** From 1. */
  number: number
  text: string
}

const MAX_LINE_LENGTH = 1 * MiB
const MAX_GROUP_LINES = 4096

/** The lines that are not blank, in groups of those that arrived together. */
export async function* lineGroups(input: Readable): AsyncGenerator<Line[]> {
  let count = 0
  let rest = ''
  function* grouped(texts: string[]): Generator<Line[]> {
    const lines = texts.map((text) => ({ number: ++count, text })).filter(({ text }) => text.trim() !== '')
    yield* inGroupsOf(MAX_GROUP_LINES, lines)
  }
  for await (const chunk of input.setEncoding('utf8') as AsyncIterable<string>) {
    const texts = (rest + chunk).split('\n')
    rest = texts.pop() ?? ''
    yield* grouped(texts)
    ensure(
      rest.length <= MAX_LINE_LENGTH,
      'TOO_LARGE',
      `Line ${count + 1} is too long; give one record a line`,
    )
  }
  yield* grouped([rest])
}

/** `what` starts the error's sentence. */
export function parseJson(text: string, what: string): unknown {
  try {
    // Trimming also takes a byte-order mark.
    return JSON.parse(text.trim())
  } catch (cause) {
    throw new HoldfastError('INVALID_INPUT', `${what} is no JSON: ${printable(toError(cause).message)}`, {
      cause,
    })
  }
}

/** On one line. JSON leaves some control characters as they are, and a stranger's must not steer the terminal. */
export function formatJson(value: unknown): string {
  return JSON.stringify(value).replace(
    /[\u007f-\u009f\u2028-\u202e\u2066-\u2069]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}
