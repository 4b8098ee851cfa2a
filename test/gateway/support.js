import { Agent, request } from 'node:http'
import { buffer } from 'node:stream/consumers'

/** Unlike fetch, it sends the path and headers exactly as given, and adds none. */
export async function call({ api }, path, { body, ...options } = {}) {
  const agent = new Agent({ keepAlive: true })
  const response = await new Promise((resolve, reject) => {
    const { hostname, port } = new URL(api)
    request({ hostname, port, path, agent, ...options }, resolve)
      .on('error', reject)
      .end(body)
  })
  const bytes = await buffer(response)
  agent.destroy()
  const { statusCode: status, headers } = response
  const json =
    headers['content-type']?.startsWith('application/json') && bytes.length > 0
      ? JSON.parse(bytes)
      : undefined
  return { status, headers, bytes, text: bytes.toString(), json, reason: json?.error?.details?.[0].reason }
}

export const authorized = ({ token }, headers) => ({ authorization: `Bearer ${token}`, ...headers })

/** `fields` are pairs of a name and a Blob or a string. */
export async function putForm(gateway, path, fields) {
  const form = new FormData()
  for (const [name, value] of fields) form.append(name, value)
  const encoded = new Response(form)
  const headers = authorized(gateway, { 'content-type': encoded.headers.get('content-type') })
  return call(gateway, path, { method: 'PUT', headers, body: Buffer.from(await encoded.arrayBuffer()) })
}
