import { ensure } from './errors.ts'

/** Strips what pasting adds to an id, invite or token: a byte-order mark, white space, quotes. */
export function cleanPasted(text: string): string {
  return text.replace(/[\s\u200b]+/gu, '').replace(/^["'`‘“]{1,3}|["'`’”]{1,3}$/gu, '')
}

export function ensureIdLength(fits: boolean): asserts fits {
  ensure(fits, 'INVALID_ID', 'The id has the wrong length; check that it was copied whole')
}
