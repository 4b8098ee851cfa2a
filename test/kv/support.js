import { toHex } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { Link } from '../../src/kv/client/link.ts'
import { Transport } from '../../src/kv/client/transport.ts'
import { parseToken } from '../../src/kv/tokens.ts'
import { collect } from '../support/data.js'

export async function textOf(bucket, key) {
  const value = await bucket.get(key)
  return value && Buffer.from(value).toString()
}

/** The layer under a handle, from which a test can send requests of its own. */
export function linkOf(runtime, token) {
  return new Link(runtime, new Transport(runtime), parseToken(token))
}

/** The indexes of the devnet's peers that serve a bucket. */
export function serversOf(net, runtime, bucket) {
  const keys = net.inhabitants.map(({ key }) => toHex(key))
  return linkOf(runtime, bucket.readToken).record.generation.servers.map((key) => keys.indexOf(toHex(key)))
}

export function fragmentsAt(net, index) {
  return collect(net.at(index).running.pieces.keys({ prefix: 'kv/' }))
}

/** Resolves to the rounds that `work` makes a peer send: the methods of the server that is asked the most. */
export async function roundsOf(inhabitant, work) {
  const asked = new Map()
  const watch = ({ protocol, name }, request, { peer }, next) => {
    if (protocol === 'kv' && name !== 'condition')
      asked.set(toHex(peer), [...(asked.get(toHex(peer)) ?? []), name])
    return next(request)
  }
  const before = inhabitant.conduct.extra
  inhabitant.conduct.extra = { outgoing: [watch, ...(before.outgoing ?? [])] }
  await work().finally(() => (inhabitant.conduct.extra = before))
  return [...asked.values()].sort((a, b) => b.length - a.length)[0]
}

let written = 0

/** Has each handle make so many reads, writes and deletions of two keys, all handles at once. */
export function exercise(history, handles, operations, { mayFail = false } = {}) {
  const act = (bucket, turn) => {
    const key = turn % 5 === 4 ? 'b' : 'a'
    if (bucket.writeToken === undefined || turn % 2 === 1) return history.read(key, () => textOf(bucket, key))
    if (++written % 7 === 0) return history.write(key, undefined, () => bucket.delete(key))
    const value = `value ${written}`
    return history.write(key, value, () => bucket.put(key, value))
  }
  return Promise.all(
    handles.map(async (bucket) => {
      for (const turn of range(operations)) {
        await act(bucket, turn).catch((error) => {
          if (!mayFail || !['UNAVAILABLE', 'ABORTED'].includes(error.code)) throw error
        })
      }
    }),
  )
}
