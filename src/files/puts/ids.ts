import { randomBytes } from 'node:crypto'
import { toHex, utf8 } from '../../base/bytes.ts'
import { hash } from '../../crypto/hash.ts'
import type { ClassName } from '../storage-class.ts'

const PREFIX = 'unfinished-'
const ID_BYTES = 6

/** No file's id has this form. */
export function isUnfinishedId(text: unknown): text is string {
  return typeof text === 'string' && /^unfinished-[\da-z]{1,16}$/.test(text)
}

/** Tries at the same named file share one. */
export function idOfPut(className: ClassName, name = '', size?: number): string {
  const bytes = name === '' ? randomBytes(ID_BYTES) : hash(utf8(JSON.stringify([className, name, size])))
  return PREFIX + toHex(bytes.subarray(0, ID_BYTES))
}

/** For the parts of a class that the journal does not know. */
export function idOfLeftovers(className: ClassName): string {
  return PREFIX + className
}
