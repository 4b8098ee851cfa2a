import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { range } from '../../src/base/lists.ts'
import { didOf, parseDid } from '../../src/crypto/did.ts'
import { registerSchema } from '../../src/logs/ledger/registry.ts'
import { Pattern } from '../../src/logs/schema/pattern.ts'
import { Validator } from '../../src/logs/schema/validator.ts'
import { shareDevnet } from './support.js'

const withField = (field) => ({ type: 'object', properties: { a: field } })
const nested = (depth) => range(depth).reduce(withField, {})
const doubling = Object.fromEntries(
  range(12).map((n) => [
    `d${n}`,
    n === 11 ? {} : { allOf: range(2).map(() => ({ $ref: `#/$defs/d${n + 1}` })) },
  ]),
)

describe('registration refuses a schema that', () => {
  let net
  shareDevnet({ peers: 1 }, (started) => (net = started))

  test.each([
    ['is huge', { description: 'x'.repeat(40_000) }, 'limit'],
    ['is deeply nested', nested(200), 'nested'],
    ['refers to a remote address', withField({ $ref: 'http://127.0.0.1:1/schema.json' }), 'remote'],
    ['hides a remote address behind a reference', { $ref: '#/x', x: { $ref: 'other.json' } }, 'remote'],
    ['moves the base of its references', withField({ $id: 'http://127.0.0.1:1/' }), '$id'],
    ['refers to itself', withField({ $ref: '#' }), 'itself'],
    ['doubles its work with each reference', { $ref: '#/$defs/d0', $defs: doubling }, 'parts'],
    ['nests repetitions', withField({ pattern: '^(a+)+$' }), 'for ever'],
    ['repeats overlapping choices', { patternProperties: { '^(a|aa)*$': {} } }, 'for ever'],
    ['repeats words with optional gaps', withField({ pattern: '^(\\w+\\s?)*$' }), 'for ever'],
    ['looks back', withField({ pattern: '(a)\\1' }), 'back-reference'],
    ['depends on Unicode tables', withField({ pattern: '[\\p{L}]' }), 'Unicode'],
    ['counts to a million', withField({ pattern: '(a{1000}){1000}' }), 'repeats too much'],
    ['compares all pairs of a long list', withField({ uniqueItems: true }), 'maxItems'],
  ])('%s', async (_, schema, words) => {
    const refusal = {
      code: expect.stringMatching(/INVALID_INPUT|TOO_LARGE/),
      message: expect.stringContaining(words),
    }
    await expect(net.peers[0].logs.create({ schema })).rejects.toMatchObject(refusal)
    // The ledger does not rely on the library's check.
    await expect(
      net.at(0).running.ledger.submit(registerSchema, { json: JSON.stringify(schema) }),
    ).rejects.toMatchObject(refusal)
  })

  test('is malformed, or too deep to be written out', async () => {
    await expect(net.peers[0].logs.create({ schema: { type: 'thing' } })).rejects.toThrow('malformed')
    await expect(net.peers[0].logs.create({ schema: nested(100_000) })).rejects.toThrow('nested')
  })
})

test('a fault names its field, in each dialect', async () => {
  const dialects = [
    'http://json-schema.org/draft-07/schema#',
    'https://json-schema.org/draft/2019-09/schema',
    'https://json-schema.org/draft/2020-12/schema',
  ]
  for (const $schema of dialects) {
    const validator = await Validator.of(
      JSON.stringify({
        $schema,
        $defs: { host: { type: 'string', pattern: '^[a-z]+(\\.[a-z]+)*$' } },
        properties: {
          pattern: withField({ $ref: '#/$defs/host' }),
          code: { pattern: '^\\d{3}$' },
          at: { format: 'date' },
        },
        additionalProperties: false,
      }),
    )
    const faultOf = (record) => validator.faultOf(record, JSON.stringify(record).length)
    expect(faultOf({ pattern: { a: 'example.org' }, code: '123', at: '2024-02-01' })).toBeUndefined()
    expect(faultOf({ pattern: { a: 'example.' } })).toMatch('field "pattern.a" must match')
    expect(faultOf({ code: 'example' })).toMatch('field "code" must match')
    expect(faultOf({ at: 'soon' })).toMatch('field "at" must match format')
    expect(faultOf({ other: 1 })).toBe('field "other" is not allowed')
    expect(validator.faultOfShape(['code', 'constructor'])).toBe('field "constructor" is not allowed')
  }
})

test('patterns match as JavaScript does', () => {
  const { pattern } = fc.letrec((tie) => ({
    pattern: fc.array(tie('branch'), { minLength: 1, maxLength: 2 }).map((branches) => branches.join('|')),
    branch: fc
      .array(fc.oneof(fc.constantFrom('^', '$'), tie('item'), tie('item')), { maxLength: 3 })
      .map((items) => items.join('')),
    item: fc
      .tuple(
        fc.oneof(
          { maxDepth: 2 },
          fc.constantFrom('a', 'b', '.', '[ab]', '[^a]', '\\d', '\\.', '😀'),
          tie('pattern').map((inner) => `(?:${inner})`),
        ),
        fc.constantFrom('', '', '*', '+', '?', '{2}', '{1,2}', '{2,}', '+?'),
      )
      .map((parts) => parts.join('')),
  }))
  const text = fc.string({ unit: fc.constantFrom('a', 'b', '1', '.', '😀', '\n'), maxLength: 6 })
  fc.assert(
    fc.property(pattern, fc.array(text, { minLength: 10 }), (source, texts) => {
      let ours
      try {
        ours = new Pattern(source)
      } catch (error) {
        fc.pre(error.code !== 'INVALID_INPUT')
        throw error
      }
      const theirs = new RegExp(source, 'u')
      expect(texts.map((sample) => ours.test(sample))).toEqual(texts.map((sample) => theirs.test(sample)))
    }),
    { numRuns: 500 },
  )
})

test('a pattern on which backtracking would take years is matched to the end', () => {
  expect(new Pattern('^a*a*a*a*a*a*a*a*b$').test('a'.repeat(60_000))).toBe(false)
})

test('a record on which patterns would work for long is refused, whatever their answer would be', async () => {
  const validator = await Validator.of(JSON.stringify(withField({ not: { pattern: '[a-z]{1,500}!' } })))
  expect(validator.faultOf({ a: 'a'.repeat(60_000) }, 60_008)).toMatch('takes too long')
  expect(validator.faultOf({ a: 'short' }, 13)).toBeUndefined()
})

test('a DID gives back its key', () => {
  // An example of the did:key specification.
  const did = 'did:key:z6MkhaXgBZDvotDkL5257faiztiGiC2QtKLGpbnnEGta2doK'
  expect(didOf(parseDid(` '${did}'\n`))).toBe(did)
  for (const bad of [did.slice(0, -1), did.replace('z6Mk', 'z6LS'), 'did:web:example.org'])
    expect(() => parseDid(bad)).toThrow('did:key')
})
