// What an app does, through the public API alone. Values travel to and from the runner as seeds and digests.
import { collect, digest, seededBytes } from '../../../test/support/data.js'
import { self } from './self.js'

const bucketOf = (token) => self.peer.kv.open(token)
const logOf = (id) => self.peer.logs.open(id)

export async function putFile({ seed, size, ...options }) {
  return (await self.peer.put(seededBytes(size, seed), options)).id
}

export const getFile = async (id, range) => digest(await self.peer.getBytes(id, { range }))
export const deleteFile = (id) => self.peer.delete(id)
export const fileStatus = (id) => self.peer.status(id)

export const createBucket = async (options) => (await self.peer.kv.create(options)).writeToken
export const bucketStatus = async (token) => (await bucketOf(token)).status()
export const moveBucket = async (token) => (await bucketOf(token)).move()
export const listKeys = async (token) => collect((await bucketOf(token)).keys())

/** No `content` deletes the key. */
export async function writeKey(token, key, content) {
  const bucket = await bucketOf(token)
  await (content ? bucket.put(key, seededBytes(content.size, content.seed)) : bucket.delete(key))
}

export async function readKey(token, key) {
  const value = await (await bucketOf(token)).get(key)
  return value && digest(value)
}

export const createLog = async (options) => (await self.peer.logs.create(options)).id
export const insertRecord = async (id, ...args) => (await logOf(id)).insert(...args)
export const updateRecord = async (id, ...args) => (await logOf(id)).update(...args)
export const deleteRecord = async (id, recordId) => (await logOf(id)).delete(recordId)
export const readRecord = async (id, recordId) => (await logOf(id)).read(recordId)
export const readEvents = async (id, from) => collect((await logOf(id)).subscribe({ from, follow: false }))
