// Builds what is out of date: protobuf code, the WebAssembly kernel, then the JavaScript.
import { execFileSync } from 'node:child_process'
import { chmodSync, cpSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { basename } from 'node:path'
import { buildKernel } from './build-kernel.js'
import { isStale } from './freshness.js'

const ASSETS = 'gateway/dashboard/assets'

function run(tool, ...args) {
  execFileSync(process.execPath, [`node_modules/${tool}`, ...args], { stdio: ['ignore', 2, 2] })
}

async function generateProtobuf() {
  mkdirSync('src/generated', { recursive: true })
  for (const schema of readdirSync('protocols').filter((name) => name.endsWith('.proto'))) {
    const output = `src/generated/${basename(schema, '.proto')}.ts`
    if (!isStale(output, [`protocols/${schema}`, 'scripts/build.js'])) continue
    const { generate } = await import('protons')
    await generate(`protocols/${schema}`, { output: 'src/generated', strict: true })
    const code = readFileSync(output, 'utf8')
      // Bytes may be views of any buffer, shared ones included.
      .replaceAll('Uint8Array<ArrayBuffer>', 'Uint8Array')
      // Protobuf's obsolete groups (wire type 3) are skipped by recursion, so whether deeply nested
      // ones decode would depend on the stack, and peers could disagree. Type 7 is refused.
      .replaceAll('reader.skipType(tag & 7)', 'reader.skipType((tag & 7) === 3 ? 7 : tag & 7)')
      // A decode would allocate an empty default for every field of bytes.
      .replace(/^import .*uint8ArrayAlloc.*$/m, 'const NO_BYTES = new Uint8Array(0)')
      .replaceAll('uint8ArrayAlloc(0)', 'NO_BYTES')
    writeFileSync(output, code)
  }
}

async function compileKernel() {
  const output = 'dist/coding/kernel.wasm'
  if (isStale(output, ['src/coding/assembly', 'scripts/build-kernel.js'])) await buildKernel(output)
}

function compileTypeScript() {
  const stamp = 'dist/.built'
  if (!isStale(stamp, ['src', 'tsconfig.json'])) return
  run('typescript/bin/tsc', '--noCheck', '--incremental', '--tsBuildInfoFile', 'dist/.buildinfo')
  if (existsSync('dist/cli/main.js')) chmodSync('dist/cli/main.js', 0o755)
  if (existsSync(`src/${ASSETS}`)) cpSync(`src/${ASSETS}`, `dist/${ASSETS}`, { recursive: true })
  writeFileSync(stamp, '')
}

await generateProtobuf()
await compileKernel()
compileTypeScript()
