import type { FastifySchema, RouteOptions } from 'fastify'
import { z } from 'zod'
import { ErrorBody } from './errors.ts'

type Json = Record<string, unknown>
export type Route = Pick<RouteOptions, 'method' | 'url' | 'schema' | 'config'>

/** OpenAPI 3.1, from the schemas that also check the requests. */
export function describeApi(
  routes: readonly Route[],
): { paths: Record<string, Record<string, Json>> } & Json {
  const paths: Record<string, Record<string, Json>> = {}
  for (const { method, url, schema, config } of routes) {
    if (schema?.summary === undefined) continue
    const path = url.replace(/:(\w+)/g, '{$1}').replace('*', '{path}')
    for (const name of [method].flat()) {
      if (name !== 'HEAD') (paths[path] ??= {})[name.toLowerCase()] = operation(path, schema, config?.open)
    }
  }
  return {
    openapi: '3.1.0',
    info: { title: 'Holdfast', version: '1', description: 'Every GET route also answers HEAD.' },
    paths,
    components: {
      securitySchemes: { token: { type: 'http', scheme: 'bearer' } },
      schemas: { Error: jsonSchema(ErrorBody) },
    },
  }
}

function operation(path: string, schema: FastifySchema, isOpen = false): Json {
  const { summary, params, querystring, headers, body, takes = body, gives = z.unknown() } = schema
  const inPath = [...path.matchAll(/\{(\w+)\}/g)].map(([, name = '']) => ({
    name,
    in: 'path',
    required: true,
    schema: jsonSchema(params).properties?.[name] ?? { type: 'string' },
  }))
  const failure = { 'application/json': { schema: { $ref: '#/components/schemas/Error' } } }
  return {
    summary,
    security: isOpen ? [] : [{ token: [] }],
    parameters: [...inPath, ...parametersOf(querystring, 'query'), ...parametersOf(headers, 'header')],
    requestBody: takes && { required: true, content: content(takes) },
    responses: {
      200: { description: 'Done', content: content(gives) },
      default: { description: 'Failed', content: failure },
    },
  }
}

function parametersOf(schema: unknown, place: string): Json[] {
  const { properties = {}, required = [] } = jsonSchema(schema)
  return Object.entries(properties).map(([name, property]) => ({
    name,
    in: place,
    required: required.includes(name),
    description: typeof property === 'object' ? property.description : undefined,
    schema: property,
  }))
}

function content(described: unknown): Json {
  return typeof described === 'string'
    ? { [described]: {} }
    : { 'application/json': { schema: jsonSchema(described) } }
}

function jsonSchema(schema: unknown): z.core.JSONSchema.BaseSchema {
  if (!(schema instanceof z.ZodType)) return {}
  return { ...z.toJSONSchema(schema, { io: 'input', unrepresentable: 'any' }), $schema: undefined }
}
