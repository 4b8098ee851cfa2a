import { describe, expect, test } from 'vitest'
import { collect, digest, seededBytes } from '../support/data.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'
import { PART_BYTES, pausingAfter, piecesOn } from './support.js'

const unfinished = (peer) => collect(peer.unfinished())

describe.each(['blob', 'chunks', 'archive'])('in the class %s', (className) => {
  const part = PART_BYTES[className]
  const bytes = seededBytes(part + 200_000, className)
  const options = { class: className, epochs: 20 }

  test(
    'a put that went through a relay lapses though its writer never returns, while a running one is renewed',
    { timeout: 120_000 },
    async () => {
      const net = await startDevnet({ peers: 2, shards: 4, transport: 'memory' })
      const [gone, patient] = [await joinAsClient(net), await joinAsClient(net)]
      const { source, onProgress, paused, resume } = pausingAfter(bytes, part)
      const putting = patient.put(source, { ...options, onProgress })
      await paused
      const [{ id: running }] = await unfinished(patient)
      await expect(patient.delete(running)).rejects.toMatchObject({ code: 'BUSY' })
      await net.settle()
      const renewed = piecesOn(net)

      const abandoned = pausingAfter(seededBytes(bytes.length, 'gone'), part)
      const abandoning = gone.put(abandoned.source, { ...options, upload: 'relay' }).catch((error) => error)
      await expect.poll(() => piecesOn(net), { timeout: 30_000 }).toBeGreaterThan(renewed)
      await gone.stop()
      expect(await abandoning).toMatchObject({ code: 'ABORTED' })
      for (const endEpoch of [4, 5, 6]) {
        await net.nextEpoch()
        await expect
          .poll(() => unfinished(patient), { timeout: 30_000 })
          .toMatchObject([{ endEpoch, running: true }])
      }
      await net.settle()
      expect(piecesOn(net)).toBe(renewed)
      resume()
      const { id, endEpoch } = await putting
      expect([digest(await patient.getBytes(id)), endEpoch]).toEqual([digest(bytes), 20])
    },
  )
})
