import { buffer } from 'node:stream/consumers'
import { ensure } from '../base/errors.ts'
import { cleanPasted } from '../base/pasted.ts'
import type { ApiClient } from './api-client.ts'

// A blob id, which has 43 characters, may happen to start as a token does.
const TOKEN = /^hf1[wr][\w-]{40,}$/
const MAX_ID_BYTES = 8192

export function bucketHeaders(pasted: string): Record<string, string> {
  const token = cleanPasted(pasted)
  ensure(
    /^[\w-]{1,1024}$/.test(token),
    'INVALID_ID',
    "That is not a bucket's token: one starts with hf1w or hf1r",
  )
  return { 'holdfast-bucket': token }
}

export async function readValue(api: ApiClient, token: string, key: string): Promise<Buffer> {
  const response = await api.open('GET', '/v1/kv/value', { headers: bucketHeaders(token), query: { key } })
  return buffer(response).catch((error: unknown) => {
    throw api.explain(error)
  })
}

/** For `TOKEN/KEY`, gives the file id that is stored under the key. Any other text comes back as it is. */
export async function resolveStoredId(text: string, connect: () => Promise<ApiClient>): Promise<string> {
  const slash = text.indexOf('/')
  const token = cleanPasted(text.slice(0, Math.max(0, slash)))
  if (!TOKEN.test(token)) return text
  const value = await readValue(await connect(), token, text.slice(slash + 1))
  const id = value.length <= MAX_ID_BYTES ? value.toString().trim() : ''
  ensure(
    /^[\w-]{43,}(\/|$)/.test(id),
    'INVALID_ID',
    'The key holds no file id; `holdfast kv get` prints its value',
  )
  return id
}
