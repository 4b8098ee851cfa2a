// Installs Holdfast as users do, from a tarball and from a git URL, and runs the demo and the README's example.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'

const run = (cwd, command, ...args) =>
  execFileSync(command, args, { cwd, encoding: 'utf8', timeout: 600_000 })
const [, example] = /```js\n(.*?)```/s.exec(readFileSync('README.md', 'utf8'))
const scratch = mkdtempSync(join(tmpdir(), 'holdfast-package-'))

try {
  const tarball = run('.', 'npm', 'pack', '--silent', '--pack-destination', scratch).trim().split('\n').at(-1)
  const sources = {
    tarball: join(scratch, tarball),
    git: `git+${pathToFileURL('.').href.replace(/\/$/, '')}`,
  }
  for (const [kind, source] of Object.entries(sources)) {
    const app = join(scratch, kind)
    mkdirSync(app)
    writeFileSync(join(app, 'package.json'), '{ "private": true, "type": "module" }')
    writeFileSync(join(app, 'example.js'), example)
    run(app, 'npm', 'install', '--no-audit', '--no-fund', '--loglevel=error', source)
    assert.match(run(app, join(app, 'node_modules/.bin/holdfast'), 'demo'), /identical/)
    assert.equal(run(app, process.execPath, 'example.js'), 'Hello, Holdfast\n')
    console.log(`Installed from ${kind}: the demo and the README's example run.`)
  }
} finally {
  rmSync(scratch, { recursive: true, force: true })
}
