import { expect } from 'vitest'
import { digest, seededBytes } from '../support/data.js'

let nextSeed = 0

/** Stores fresh bytes, and gives what `expectReadable` needs. */
export async function putFresh(peer, size, options) {
  const bytes = seededBytes(size, `blob ${nextSeed++}`)
  return { ...(await peer.put(bytes, options)), bytes }
}

export async function expectReadable(peer, ...files) {
  for (const { id, bytes } of files) expect(digest(await peer.getBytes(id))).toBe(digest(bytes))
}

export async function heldOf(peer, { id }) {
  return (await peer.status(id)).pieces.held
}
