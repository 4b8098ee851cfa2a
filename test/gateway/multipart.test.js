import { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { expect, test } from 'vitest'
import { inGroupsOf } from '../../src/base/lists.ts'
import { partsOf } from '../../src/gateway/content/multipart.ts'

const named = (name) => `content-disposition: form-data; name="${name}"`
const formOf = (...heads) =>
  `${heads.map((head) => `--=_b\r\n${head}\r\n\r\nnot --=_b\r\n`).join('')}--=_b--\r\n`

async function read(parameters, body, chunkBytes) {
  const chunks = inGroupsOf(chunkBytes, [...Buffer.from(body)]).map((bytes) => Buffer.from(bytes))
  const headers = { 'content-type': `multipart/form-data; ${parameters}` }
  const parts = []
  for await (const { field, bytes } of partsOf(Object.assign(Readable.from(chunks), { headers }), 10))
    parts.push([field, await text(bytes)])
  return parts
}

test.each([1, 2, 3, 7, 1000])(
  'no part of a form is lost in silence, in chunks of %i bytes',
  async (chunkBytes) => {
    for (const parameters of ['boundary="=_b"', 'charset=utf-8; BOUNDARY="=_b"; a=b']) {
      expect(await read(parameters, formOf(named('a'), named('b')), chunkBytes)).toEqual([
        ['a', 'not --=_b'],
        ['b', 'not --=_b'],
      ])
      await expect(
        read(parameters, formOf(named('a'), 'content-type: text/plain'), chunkBytes),
      ).rejects.toThrow(/Every part needs a header/)
    }
  },
)
