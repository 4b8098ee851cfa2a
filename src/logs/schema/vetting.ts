// What the ledger demands of a schema. It decides without the validator, whose versions may differ.
import { KiB, utf8 } from '../../base/bytes.ts'
import { ensure, HoldfastError } from '../../base/errors.ts'
import { Pattern } from './pattern.ts'

export type JsonObject = Record<string, unknown>

export const FORMATS = [
  'date',
  'time',
  'date-time',
  'duration',
  'uri',
  'email',
  'hostname',
  'ipv4',
  'ipv6',
  'uuid',
] as const

const MAX_SCHEMA_BYTES = 32 * KiB
const MAX_DEPTH = 32
const MAX_SUBSCHEMAS = 1024
const MAX_PATTERNS = 32
const MAX_COMPARED_ITEMS = 256

const DIALECT = /^https?:\/\/json-schema\.org\/(?:draft-07|draft\/(2019-09|2020-12))\/schema#?$/
const SCHEMA_MAPS = new Set(
  '$defs definitions dependencies dependentSchemas patternProperties properties'.split(' '),
)
const SUBSCHEMAS = new Set(
  `additionalItems additionalProperties allOf anyOf contains else if items not oneOf prefixItems
   propertyNames then unevaluatedItems unevaluatedProperties`.split(/\s+/),
)
const FORBIDDEN = new Set(['$async', '$dynamicRef', '$recursiveRef', '$id'])

export function isObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

export function nestsDeeperThan(value: unknown, depth: number): boolean {
  if (typeof value !== 'object' || value === null) return false
  return depth === 0 || Object.values(value).some((inner) => nestsDeeperThan(inner, depth - 1))
}

export function ensureShallow(schema: unknown): void {
  demand(!nestsDeeperThan(schema, MAX_DEPTH), `is nested more than ${MAX_DEPTH} deep`)
}

export function dialectOf({ $schema }: JsonObject): string {
  const match = typeof $schema === 'string' ? DIALECT.exec($schema) : null
  demand($schema === undefined || match !== null, 'names a $schema other than draft-07, 2019-09 or 2020-12')
  return match?.[1] ?? 'draft-07'
}

/** Parses a schema, unless checking records against it could take long or need the network. */
export function vetSchema(json: string): JsonObject {
  const bytes = utf8(json).length
  ensure(
    bytes <= MAX_SCHEMA_BYTES,
    'TOO_LARGE',
    `The schema has ${bytes} bytes; the limit is ${MAX_SCHEMA_BYTES}`,
  )
  const root = parse(json)
  demand(isObject(root), 'is no JSON object')
  ensureShallow(root)
  dialectOf(root)
  let subschemas = 0
  let patterns = 0

  const vetPattern = (source: unknown): void => {
    demand(typeof source === 'string', 'has a pattern that is no string')
    demand(++patterns <= MAX_PATTERNS, `uses patterns more than ${MAX_PATTERNS} times`)
    new Pattern(source)
  }
  // References are followed each time, so a schema is as large as the work that it can cause.
  const visit = (schema: unknown, depth: number): void => {
    demand(++subschemas <= MAX_SUBSCHEMAS, `has over ${MAX_SUBSCHEMAS} parts, with its references followed`)
    demand(depth <= MAX_DEPTH, `refers to itself, or is nested more than ${MAX_DEPTH} deep`)
    if (!isObject(schema)) return
    vetKeywords(schema, depth)
    if ('pattern' in schema) vetPattern(schema.pattern)
    if (isObject(schema.patternProperties)) Object.keys(schema.patternProperties).forEach(vetPattern)
    for (const inner of partsOf(schema, root)) visit(inner, depth + 1)
  }
  visit(root, 0)
  return root
}

function vetKeywords(schema: JsonObject, depth: number): void {
  for (const keyword of FORBIDDEN) {
    demand(!(keyword in schema) || (keyword === '$id' && depth === 0), `may not use ${keyword} there`)
  }
  const { format, uniqueItems, items, maxItems } = schema
  demand(
    format === undefined || FORMATS.some((known) => known === format),
    `uses a format other than ${FORMATS.join(', ')}`,
  )
  const areScalars = isObject(items) && ['string', 'number', 'integer'].some((type) => type === items.type)
  demand(
    uniqueItems !== true || areScalars || (typeof maxItems === 'number' && maxItems <= MAX_COMPARED_ITEMS),
    `needs maxItems of at most ${MAX_COMPARED_ITEMS} beside uniqueItems, unless the items are strings or numbers`,
  )
}

function partsOf(schema: JsonObject, root: JsonObject): unknown[] {
  return Object.entries(schema).flatMap(([keyword, value]) => {
    if (keyword === '$ref') return [resolve(value, root)]
    if (SCHEMA_MAPS.has(keyword)) return isObject(value) ? Object.values(value) : []
    return SUBSCHEMAS.has(keyword) ? value : []
  })
}

function resolve(reference: unknown, root: JsonObject): unknown {
  demand(
    typeof reference === 'string' && /^#(?:\/[\w$.-]+)*$/.test(reference),
    'refers to a remote address; only references such as #/$defs/name are allowed',
  )
  return reference
    .split('/')
    .slice(1)
    .reduce<unknown>((parent, name) => {
      demand(isObject(parent) && Object.hasOwn(parent, name), `refers to ${reference}, which it lacks`)
      return parent[name]
    }, root)
}

function parse(json: string): unknown {
  try {
    return JSON.parse(json)
  } catch (cause) {
    throw new HoldfastError('INVALID_INPUT', 'The schema is no JSON', { cause })
  }
}

function demand(condition: boolean, complaint: string): asserts condition {
  ensure(condition, 'INVALID_INPUT', `The schema ${complaint}`)
}
