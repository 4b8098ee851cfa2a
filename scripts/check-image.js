// Carries out the Dockerfile's steps in temporary folders, with this machine's Node for the base image,
// and then runs its command and health check. It needs no Docker engine, and builds no image.
import assert from 'node:assert/strict'
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

const linesOf = (path) =>
  readFileSync(path, 'utf8')
    .split('\n')
    .filter((line) => /^[^#\s]/.test(line))
const scratch = mkdtempSync(join(tmpdir(), 'holdfast-image-'))
const stages = new Map()
const isRoot = process.getuid() === 0

/** The text, with the image's own paths moved into a stage's folder. */
const within = ({ root }, text) => text.replace(/(?<![\w.])\/(app|data|usr\/local\/bin)\b/g, `${root}$&`)

/** The file's first rule leaves everything out; the others let paths in, or leave parts of those out. */
function copyContext(destination) {
  const [, ...rules] = linesOf('.dockerignore')
  for (const path of rules.filter((rule) => rule.startsWith('!')).map((rule) => rule.slice(1)))
    cpSync(path, join(destination, path), { recursive: true, filter: (source) => !rules.includes(source) })
}

function carryOut(stage, instruction, argument) {
  const [first, second, third] = argument.split(' ')
  if (instruction === 'WORKDIR') mkdirSync((stage.cwd = within(stage, argument)), { recursive: true })
  else if (instruction === 'COPY' && argument === '. .') copyContext(stage.cwd)
  else if (instruction === 'COPY') {
    const source = within(stages.get(first.replace('--from=', '')), second)
    cpSync(source, join(stage.cwd, third), { recursive: true, verbatimSymlinks: true })
  } else if (instruction === 'RUN') {
    const script = within(stage, isRoot ? argument : argument.replace(/ -[og] \d+/g, ''))
    execFileSync('sh', ['-ec', script], { cwd: stage.cwd, stdio: ['ignore', 2, 2] })
  } else if (instruction === 'ENV') stage.env[argument.split('=')[0]] = within(stage, argument.split('=')[1])
  else stage[instruction] = argument
}

function build() {
  let stage
  for (const line of linesOf('Dockerfile')) {
    const [, instruction, argument] = /^(\w+) (.*)$/.exec(line)
    console.error(line)
    if (instruction === 'FROM') {
      stage = { root: join(scratch, String(stages.size)), env: {} }
      mkdirSync(within(stage, '/usr/local/bin'), { recursive: true })
      stages.set(/ AS (\w+)/.exec(argument)?.[1], stage)
    } else carryOut(stage, instruction, argument)
  }
  return stage
}

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return String(port)
}

async function run(image) {
  const [uid, gid] = image.USER.split(':').map(Number)
  assert.notEqual(uid, 0)
  assert.equal(within(image, image.VOLUME), image.env.HOLDFAST_DIR)
  const onLoopback = { HOLDFAST_LISTEN: '/ip4/127.0.0.1/tcp/0', HOLDFAST_API_PORT: await freePort() }
  const env = { PATH: process.env.PATH, ...image.env, ...onLoopback }
  const options = { cwd: image.cwd, env, ...(isRoot && { uid, gid }) }
  const wordsOf = (instruction) => JSON.parse(within(image, image[instruction].replace(/^.*? CMD /, '')))
  const finish = ([command, ...args], input) =>
    execFileSync(command, args, { ...options, input, stdio: 'pipe' })
      .toString()
      .trim()
  const holdfast = within(image, '/usr/local/bin/holdfast')

  finish([holdfast, 'init'])
  assert.throws(() => finish(wordsOf('HEALTHCHECK')))
  const [command, ...args] = [...wordsOf('ENTRYPOINT'), ...wordsOf('CMD')]
  const container = spawn(command, args, { ...options, stdio: ['ignore', 'pipe', 2] })
  const exited = once(container, 'exit')
  try {
    await Promise.race([once(container.stdout, 'data'), exited])
    finish(wordsOf('HEALTHCHECK'))
    assert.equal(finish([holdfast, 'get', finish([holdfast, 'put', '-'], 'contained')]), 'contained')
  } finally {
    container.kill('SIGTERM')
  }
  assert.deepEqual(await exited, [0, null])
}

try {
  chmodSync(scratch, 0o755)
  await run(build())
  console.log(
    "The Dockerfile's steps work: its command stores and reads, passes its health check, and stops on SIGTERM.",
  )
} finally {
  rmSync(scratch, { recursive: true, force: true })
}
