import type { Ajv, ErrorObject, ValidateFunction } from 'ajv'
import { HoldfastError, toError } from '../../base/errors.ts'
import { Recent } from '../../base/recent.ts'
import { type Budget, Pattern } from './pattern.ts'
import { dialectOf, FORMATS, isObject, type JsonObject, nestsDeeperThan, vetSchema } from './vetting.ts'

type Compiler = Pick<Ajv, 'compile'> & { addFormat(...format: Parameters<Ajv['addFormat']>): unknown }

const MAX_RECORD_DEPTH = 64
/** Counted in steps and not in time, so that every peer gives up on the same records. */
const PATTERN_STEPS = { perRecord: 2048, perByte: 16 }

const compiled = new Recent<string, Promise<Validator>>(128)

/** Checks records against one schema. Each check gives what is wrong, naming the field, or `undefined`. */
export class Validator {
  readonly schema: JsonObject
  readonly #validate: ValidateFunction
  readonly #budget: Budget

  private constructor(schema: JsonObject, validate: ValidateFunction, budget: Budget) {
    this.#budget = budget
    this.schema = schema
    this.#validate = validate
  }

  static of(json: string): Promise<Validator> {
    return compiled.obtain(json, () => Validator.#compile(json))
  }

  static async #compile(json: string): Promise<Validator> {
    const schema = vetSchema(json)
    const budget = { steps: Infinity }
    const ajv = await loadAjv(dialectOf(schema), budget)
    try {
      return new Validator(schema, ajv.compile({ ...schema, $schema: undefined }), budget)
    } catch (cause) {
      throw new HoldfastError('INVALID_INPUT', `The schema is malformed: ${toError(cause).message}`, {
        cause,
      })
    }
  }

  /** `bytes` is the length of its JSON. */
  faultOf(record: unknown, bytes: number): string | undefined {
    if (!isObject(record)) return 'a record is a JSON object'
    if (nestsDeeperThan(record, MAX_RECORD_DEPTH)) return `it is nested more than ${MAX_RECORD_DEPTH} deep`
    this.#budget.steps = PATTERN_STEPS.perRecord + PATTERN_STEPS.perByte * bytes
    const [error] = this.#validate(record) ? [] : (this.#validate.errors ?? [])
    if (this.#budget.steps < 0) return "matching it against the schema's patterns takes too long"
    return error && describe(error)
  }

  /** All that can be checked while the values are encrypted. */
  faultOfShape(fields: readonly string[]): string | undefined {
    const { required, properties = {}, additionalProperties, patternProperties } = this.schema
    const missing = (required as string[] | undefined)?.find((name) => !fields.includes(name))
    if (missing !== undefined) return `field "${missing}" is missing`
    if (additionalProperties !== false || patternProperties !== undefined) return undefined
    const extra = fields.find((name) => !Object.hasOwn(properties as JsonObject, name))
    return extra === undefined ? undefined : `field "${extra}" is not allowed`
  }
}

async function loadAjv(dialect: string, budget: Budget): Promise<Compiler> {
  const regExp = Object.assign((source: string) => new Pattern(source, budget), { code: 'Pattern' })
  const options = { strict: false, logger: false, ownProperties: true, code: { regExp } } as const
  let ajv: Compiler
  if (dialect === '2020-12') ajv = new (await import('ajv/dist/2020.js')).Ajv2020(options)
  else if (dialect === '2019-09') ajv = new (await import('ajv/dist/2019.js')).Ajv2019(options)
  else ajv = new (await import('ajv')).Ajv(options)
  const { fastFormats } = await import('ajv-formats/dist/formats.js')
  for (const name of FORMATS) ajv.addFormat(name, fastFormats[name])
  return ajv
}

function describe({ instancePath, params, message = 'is invalid' }: ErrorObject): string {
  const { missingProperty, additionalProperty } = params as Record<string, string | undefined>
  const path = [...instancePath.split('/').slice(1), missingProperty ?? additionalProperty ?? []].flat()
  const subject = path.length > 0 ? `field "${path.join('.')}"` : 'it'
  if (missingProperty !== undefined) return `${subject} is missing`
  return `${subject} ${additionalProperty === undefined ? message : 'is not allowed'}`
}
