import { createCipheriv, createHash } from 'node:crypto'

/** The same random-looking bytes for the same seed. */
export function seededBytes(length, seed = 0) {
  const key = createHash('sha256').update(String(seed)).digest()
  return new Uint8Array(createCipheriv('aes-256-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(length)))
}

/** Compare digests: a failing diff of megabytes would take minutes to print. */
export function digest(bytes) {
  return `${bytes.length} bytes, ${createHash('sha256').update(bytes).digest('hex')}`
}

export async function collect(items) {
  const all = []
  for await (const item of items) all.push(item)
  return all
}
