// Compiles the AssemblyScript kernel to WebAssembly.
import { existsSync, readFileSync } from 'node:fs'
import { resolve } from 'node:path'

const SOURCES = 'src/coding/assembly'
const MARKED_LOOP = /^( *)\/\/ @unroll\n *for \(let (\w+) = 0; \2 < (\d+); \2\+\+\) \{\n([^]*?)^\1\}/gm

/** Neither the compiler nor V8 unrolls a long loop, and the language has no macros. */
function unrolled(source) {
  return source.replace(MARKED_LOOP, (_loop, _indent, counter, turns, body) =>
    Array.from({ length: Number(turns) }, (_, turn) => `{ const ${counter} = ${turn}\n${body}}`).join('\n'),
  )
}

export async function buildKernel(output) {
  const { main } = await import('assemblyscript/asc')
  const { error } = await main(
    [`${SOURCES}/index.ts`, '--config', `${SOURCES}/asconfig.json`, '--outFile', output],
    {
      stderr: process.stderr,
      readFile(name, folder) {
        const path = resolve(folder, name)
        return existsSync(path) ? unrolled(readFileSync(path, 'utf8')) : null
      },
    },
  )
  if (error) throw error
}
