import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join, sep } from 'node:path'
import { brotliCompressSync, brotliDecompressSync, constants } from 'node:zlib'

/** A folder as one small file. Git would lose its empty folders and its permissions. */
export function pack(folder) {
  const entries = readdirSync(folder, { recursive: true })
    .sort()
    .map((name) => {
      const stats = statSync(join(folder, name))
      const hex = stats.isFile() ? readFileSync(join(folder, name), 'hex') : undefined
      return { path: name.replaceAll(sep, '/'), mode: stats.mode & 0o777, hex }
    })
  return brotliCompressSync(JSON.stringify(entries), { params: { [constants.BROTLI_PARAM_LGWIN]: 24 } })
}

export function unpack(packed, folder) {
  for (const { path, mode, hex } of JSON.parse(brotliDecompressSync(packed))) {
    if (hex === undefined) mkdirSync(join(folder, path), { mode })
    else writeFileSync(join(folder, path), hex, { encoding: 'hex', mode })
  }
}
