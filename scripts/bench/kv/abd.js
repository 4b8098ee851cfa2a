// The baseline: multi-writer ABD (Attiya, Bar-Noy and Dolev; Lynch and Shvartsman) on 2t + 1 servers. It
// tolerates crashes only, and neither hashes nor encrypts. It uses the product's requests and disks.
import { randomBytes } from 'node:crypto'
import { compareBytes, concat, KiB, NO_BYTES, u64 } from '../../../dist/base/bytes.js'
import { Nothing, RawBytes } from '../../../dist/base/codec.js'
import { KeyedLock } from '../../../dist/base/limiter.js'
import { scoped } from '../../../dist/base/signals.js'
import { defineMethod } from '../../../dist/net/method.js'

// A message is a key of 8 bytes, a tag of 16 and a value, or the start of that; an answer has no key.
const TAG = { start: 8, end: 24 }
const MAX_BYTES = 257 * KiB
const getTag = defineMethod('abd', 'tag', RawBytes, RawBytes)
const get = defineMethod('abd', 'get', RawBytes, RawBytes, { maxResponseBytes: MAX_BYTES })
const set = defineMethod('abd', 'set', RawBytes, Nothing, { maxRequestBytes: MAX_BYTES })

export async function serveAbd({ network, pieces }) {
  const tags = new Map()
  const locks = new KeyedLock()
  const nameOf = (message) => `abd/${Buffer.from(message.subarray(0, TAG.start)).toString('hex')}`
  const tagOf = (message) => tags.get(nameOf(message)) ?? new Uint8Array(TAG.end - TAG.start)
  await network.serve(getTag, tagOf)
  await network.serve(get, async (key) => (await pieces.get(nameOf(key))) ?? NO_BYTES)
  await network.serve(set, (message) =>
    locks.run(nameOf(message), async () => {
      const tag = Uint8Array.from(message.subarray(TAG.start, TAG.end))
      if (compareBytes(tag, tagOf(message)) <= 0) return null
      await pieces.put(nameOf(message), message.subarray(TAG.start))
      tags.set(nameOf(message), tag)
      return null
    }),
  )
}

export function abdClient({ network }, servers) {
  const majority = (method, request, signal) =>
    new Promise((resolve, reject) => {
      const answers = []
      for (const server of servers) {
        network.call(server, method, request, { signal }).then((answer) => {
          if (2 * answers.push(answer) > servers.length) resolve([...answers])
        }, reject)
      }
    })
  const tagIn = (answer) => answer.subarray(0, TAG.end - TAG.start)
  const newest = (answers) => answers.sort((a, b) => compareBytes(tagIn(b), tagIn(a)))[0]
  return {
    async put(key, value) {
      const counter = Buffer.from(newest(await majority(getTag, u64(key)))).readBigUInt64BE()
      await majority(set, concat([u64(key), u64(Number(counter) + 1), randomBytes(8), value]))
    },
    /** The paper's baseline always writes back. `sparing` leaves that out when a majority agrees. */
    get: (key, { sparing = false } = {}) =>
      scoped([], async (signal) => {
        const answers = await majority(get, u64(key), signal)
        const found = newest(answers)
        const agree = answers.every((answer) => compareBytes(tagIn(answer), tagIn(found)) === 0)
        if (!sparing || !agree) await majority(set, concat([u64(key), found]), signal)
        return found.subarray(TAG.end - TAG.start)
      }),
  }
}
