import { readFileSync } from 'node:fs'
import { ensure, HoldfastError, systemCode, toError } from '../base/errors.ts'

/** The keys and values of a config file. One that is missing is empty, unless it was asked for. */
export function readConfigFile(path: string, isRequired: boolean): Record<string, unknown> {
  let bytes
  try {
    bytes = readFileSync(path)
  } catch (cause) {
    if (!isRequired && ['ENOENT', 'ENOTDIR'].includes(systemCode(cause) ?? '')) return {}
    throw new HoldfastError('INVALID_INPUT', `Cannot read ${path}: ${toError(cause).message}`, { cause })
  }
  const config = parse(path, withoutNiceties(decodeText(path, bytes)))
  ensure(
    typeof config === 'object' && config !== null && !Array.isArray(config),
    'INVALID_INPUT',
    `${path} must hold one object, like { "capacity": "100GB" }`,
  )
  return config as Record<string, unknown>
}

/** Windows editors and shells save UTF-16, or UTF-8 with a byte-order mark. */
function decodeText(path: string, bytes: Buffer): string {
  const mark = bytes.toString('hex', 0, 2)
  const encoding =
    mark === 'feff' || bytes[0] === 0 ? 'utf-16be' : mark === 'fffe' || bytes[1] === 0 ? 'utf-16le' : 'utf-8'
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes)
  } catch (cause) {
    throw new HoldfastError('INVALID_INPUT', `${path} is in an unknown encoding; save it as UTF-8`, { cause })
  }
}

/** Blanks comments, trailing commas and odd spaces outside strings, so that lines keep their numbers. */
function withoutNiceties(text: string): string {
  const blank = (match: string): string => (match.startsWith('"') ? match : match.replace(/[^\n]/g, ' '))
  return text
    .replace(/\r\n?/g, '\n')
    .replace(/"(?:[^"\\\n]|\\.)*"|\/\/.*|\/\*[^]*?\*\/|[^\S\n]/g, blank)
    .replace(/"(?:[^"\\\n]|\\.)*"|,(?=\s*[}\]])/g, blank)
}

function parse(path: string, text: string): unknown {
  try {
    return text.trim() === '' ? {} : JSON.parse(text)
  } catch (cause) {
    const { message } = toError(cause)
    const position = /position (\d+)/.exec(message)?.[1]
    const line = position ? `, line ${text.slice(0, Number(position)).split('\n').length}` : ''
    throw new HoldfastError('INVALID_INPUT', `${path}${line}: not valid JSON (${message})`, { cause })
  }
}
