import { noise, pureJsCrypto } from '@chainsafe/libp2p-noise'
import fc from 'fast-check'
import { expect, it, vi } from 'vitest'
import { KiB, MiB } from '../../src/base/bytes.ts'
import { Nothing, RawBytes } from '../../src/base/codec.ts'
import { range } from '../../src/base/lists.ts'
import { StoreRequest } from '../../src/generated/blobs.ts'
import { noiseCrypto } from '../../src/net/cipher.ts'
import { uncopied } from '../../src/net/parts.ts'
import { digest, seededBytes } from '../support/data.js'
import { echo, small, startNetwork, startPair } from './support.js'

const note = { ...small, name: 'note', request: RawBytes, response: Nothing, maxRequestBytes: KiB }

it('talks to a peer that has the stock Noise', async () => {
  const { server, client } = await startPair('tcp', { libp2p: { connectionEncrypters: [noise()] } })
  for (const bytes of [0, 1, 65_519, 3 * MiB].map((size) => seededBytes(size))) {
    expect(digest(await client.call(server.self, echo, bytes))).toBe(digest(bytes))
  }
})

it('refuses a Noise message with any bit changed', () => {
  const [key, nonce, associated] = [32, 12, 5].map((size) => seededBytes(size))
  const sealed = pureJsCrypto.chaCha20Poly1305Encrypt(seededBytes(40), nonce, associated, key)
  const open = (bytes) => noiseCrypto.chaCha20Poly1305Decrypt(bytes, nonce, associated, key)
  expect(open(sealed)).toEqual(seededBytes(40))
  for (const at of range(sealed.length)) expect(() => open(sealed.with(at, sealed[at] ^ 1))).toThrow()
})

it('joins the messages of one turn, and holds window updates back without ever stalling the sender', async () => {
  const server = await startNetwork()
  let heard = 0
  await server.serve(note, () => (heard++, null))
  const client = await startNetwork('tcp', server)
  await client.call(server.self, note, seededBytes(1))
  const encrypt = vi.spyOn(noiseCrypto, 'chaCha20Poly1305Encrypt')

  // More than the stream's window, in bursts that each fit one message.
  for (const burst of range(150)) {
    for (const seed of range(20)) client.notify(server.self, note, seededBytes(KiB, seed))
    await expect.poll(() => heard, { interval: 1 }).toBe(1 + 20 * (burst + 1))
  }
  expect(encrypt.mock.calls.length).toBeLessThan(2 * 150)
  encrypt.mockRestore()
})

it('sends the last batch before a graceful close', async () => {
  const server = await startNetwork()
  let received = 0
  await server.node.handle('/test/sink', (stream) =>
    stream.addEventListener('message', ({ data }) => (received += data.byteLength)),
  )
  const client = await startNetwork('tcp', server)
  const [connection] = client.node.getConnections()
  const stream = await connection.newStream('/test/sink')
  stream.send(seededBytes(100))
  await stream.close()
  await connection.close()
  await expect.poll(() => received).toBe(100)
})

it('encodes a message in parts to the same bytes, and copies no long field', () => {
  const bytes = fc
    .constantFrom(0, 1, 127, 128, 16 * KiB - 1, 16 * KiB, 70_000)
    .map((size) => seededBytes(size))
  const pair = fc.record({ shard: fc.nat(1000), primary: bytes, secondary: bytes })
  const blob = fc.record({ blobId: bytes, hashes: bytes, pairs: fc.array(pair, { maxLength: 3 }) })
  const request = fc.record({
    epoch: fc.nat(),
    height: fc.maxSafeNat(),
    blobs: fc.array(blob, { maxLength: 3 }),
  })
  const holds = (value) => {
    const parts = uncopied(StoreRequest).encodeInParts(value)
    expect(digest(parts.subarray())).toBe(digest(StoreRequest.encode(value)))
    for (const { primary } of value.blobs.flatMap(({ pairs }) => pairs)) {
      expect([...parts].includes(primary)).toBe(primary.length >= 16 * KiB)
    }
  }
  fc.assert(fc.property(request, holds), { seed: 1 })
})

it('frees the body of a transient request once it is answered, and no other bytes', async () => {
  const server = await startNetwork()
  const bodies = []
  const keep = { ...echo, name: 'keep', response: Nothing }
  const drop = { ...keep, name: 'drop', isTransient: true }
  for (const method of [keep, drop]) await server.serve(method, (body) => (bodies.push(body), null))
  const client = await startNetwork('tcp', server)
  const bytes = seededBytes(MiB)

  await Promise.all([keep, drop, keep].map((method) => client.call(server.self, method, bytes)))
  await server.call(server.self, drop, bytes)
  expect(bodies.map(({ length }) => length)).toEqual([MiB, 0, MiB, MiB])
  expect(digest(bodies[2])).toBe(digest(seededBytes(MiB)))
})
