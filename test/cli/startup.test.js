import { fileURLToPath } from 'node:url'
import { expect, it } from 'vitest'
import { scratchFolder } from '../support/cleanup.js'
import { holdfast } from '../support/cli.js'

const asModule = (code) => `data:text/javascript,${encodeURIComponent(code)}`
const HOOKS = asModule(`export function resolve(specifier, context, next) {
  if (specifier.includes('libp2p')) throw new Error('It loads ' + specifier)
  return next(specifier, context)
}`)
const REGISTER = asModule(`import { register } from 'node:module'; register(${JSON.stringify(HOOKS)})`)

const withoutLibp2p = (...args) =>
  holdfast(args, { env: { ...process.env, NODE_OPTIONS: `--import=${REGISTER}` } })

it('--help and id load no libp2p', async () => {
  const [help, id, start] = await Promise.all([
    withoutLibp2p('--help'),
    withoutLibp2p('id', fileURLToPath(import.meta.url), '--shards', '10'),
    withoutLibp2p('--dir', scratchFolder(), 'start'),
  ])
  expect(help).toMatchObject({ code: 0, stdout: expect.stringMatching(/^Usage: holdfast/) })
  expect(id).toMatchObject({ code: 0, stdout: expect.stringMatching(/^[\w-]{43}$/) })
  expect(start).toMatchObject({ code: 1, stderr: expect.stringMatching(/It loads .*libp2p/) })
})
