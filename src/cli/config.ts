import { join } from 'node:path'
import { type Command, InvalidArgumentError, type Option } from 'commander'
import { ensure, HoldfastError } from '../base/errors.ts'
import { repeated } from './arguments.ts'
import { readConfigFile } from './config-file.ts'
import { dirOf } from './invocation.ts'
import { nearest } from './spelling.ts'

/** Every flag of these commands is a setting too, with a key in the config file and an environment variable. */
const WHOLLY_CONFIGURABLE = ['init', 'start', 'devnet']
const SETTINGS_OF_PUT = ['class', 'epochs', 'encrypt', 'upload']
const TRUTHS = ['true', 'yes', 'on', '1']
const FALSEHOODS = ['false', 'no', 'off', '0']

/** Fills in what the command line left out: from the environment, and then from the config file. */
export function applySettings(program: Command, command: Command): void {
  const options = settingsOf(command)
  if (options.length === 0) return
  const { config } = program.opts<{ config?: string }>()
  const path = config || join(dirOf(command), 'config.json')
  const saved = savedSettings(path, Boolean(config), program.commands.flatMap(settingsOf))
  for (const option of options) {
    const attribute = option.attributeName()
    if (command.getOptionValueSource(attribute) === 'cli') continue
    const variable = `HOLDFAST_${option.name().replaceAll('-', '_').toUpperCase()}`
    const fromEnvironment = process.env[variable]
    const fromFile = saved.get(option.name())
    if (fromEnvironment) {
      const value = option.parseArg === repeated ? fromEnvironment.split(',') : fromEnvironment
      command.setOptionValueWithSource(attribute, parseSetting(option, value, variable), 'env')
    } else if (fromFile !== undefined && fromFile !== null) {
      const where = `"${option.name()}" in ${path}`
      command.setOptionValueWithSource(attribute, parseSetting(option, fromFile, where), 'config')
    }
  }
}

function settingsOf(command: Command): Option[] {
  if (command.parent?.parent) return []
  return command.options.filter(
    (option) =>
      !option.negate &&
      (WHOLLY_CONFIGURABLE.includes(command.name()) ||
        (command.name() === 'put' && SETTINGS_OF_PUT.includes(option.name()))),
  )
}

/** By flag name. A key may be spelt `api-port`, `apiPort` or `api_port`. */
function savedSettings(path: string, isRequired: boolean, options: Option[]): Map<string, unknown> {
  const squeezed = (key: string): string => key.toLowerCase().replace(/[\s_-]/g, '')
  const names = options.map((option) => option.name())
  const saved = new Map<string, unknown>()
  for (const [key, value] of Object.entries(readConfigFile(path, isRequired))) {
    const name = names.find((candidate) => squeezed(candidate) === squeezed(key))
    if (name === undefined) {
      const guess = nearest(key, names)
      const advice = guess ? `did you mean "${guess}"?` : `the keys are ${[...new Set(names)].join(', ')}`
      throw new HoldfastError('INVALID_INPUT', `${path} has an unknown key "${key}"; ${advice}`)
    }
    ensure(!saved.has(name), 'INVALID_INPUT', `${path} sets "${name}" twice`)
    saved.set(name, value)
  }
  return saved
}

function parseSetting(option: Option, value: unknown, where: string): unknown {
  try {
    const values: unknown[] = Array.isArray(value) && option.parseArg === repeated ? value : [value]
    return values.reduce((earlier, each) => parseValue(option, each, earlier), undefined)
  } catch (cause) {
    if (!(cause instanceof InvalidArgumentError)) throw cause
    throw new HoldfastError('INVALID_INPUT', `${where} cannot be ${JSON.stringify(value)}. ${cause.message}`)
  }
}

function parseValue(option: Option, value: unknown, earlier: unknown): unknown {
  if (typeof value !== 'string' && typeof value !== 'number' && typeof value !== 'boolean')
    throw new InvalidArgumentError('Give one plain value.')
  // A batch file's `set NAME="value"` keeps the quotes.
  const text = String(value)
    .trim()
    .replace(/^(["'])(.*)\1$/s, '$2')
  if (option.optional && ['true', 'false'].includes(text)) return text === 'true' || undefined
  if (!option.isBoolean()) return option.parseArg ? option.parseArg(text, earlier) : text
  if (TRUTHS.includes(text.toLowerCase())) return true
  if (FALSEHOODS.includes(text.toLowerCase())) return false
  throw new InvalidArgumentError('Give true or false.')
}
