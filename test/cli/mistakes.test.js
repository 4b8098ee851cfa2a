import { execFile } from 'node:child_process'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { describe, expect, test } from 'vitest'
import { createPeer } from '../../src/index.ts'
import { sharedNetwork } from '../files/network.js'
import { scratchFolder, stoppedAfterTest } from '../support/cleanup.js'
import { holdfast, MAIN } from '../support/cli.js'

const shared = sharedNetwork()
const run = (...args) => holdfast(['--dir', shared.net.dirOf(0), ...args])

test('a transfer to a peer that the ledger has never seen needs --force, but not in the library', async () => {
  const [peer, member] = shared.net.peers
  const stranger = await stoppedAfterTest(createPeer({ join: shared.net.invite }))
  const { balance } = peer.info().credits

  const refused = await run('transfer', shared.client.id, '5')
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringMatching(/never seen.*--force/) })
  expect(peer.info().credits.balance).toBe(balance)

  expect((await run('transfer', shared.client.id, '5', '--force')).code).toBe(0)
  expect((await run('transfer', member.id, '5')).code).toBe(0)
  await peer.transfer(stranger.id, 5)
  expect(peer.info().credits.balance).toBe(balance - 15)
})

describe.skipIf(process.platform === 'win32')('standard input', () => {
  const redirected = (redirection, ...args) =>
    promisify(execFile)('sh', ['-c', `exec "$@" ${redirection}`, 'sh', process.execPath, MAIN, ...args], {
      cwd: scratchFolder(),
    }).catch((failure) => failure)
  const refusal = (pattern) => ({ code: 1, stdout: '', stderr: expect.stringMatching(pattern) })

  test('that is a folder is refused by every command that reads it', async () => {
    const [peer] = shared.net.peers
    const bucket = await peer.kv.create()
    const log = await peer.logs.create({ schema: {} })
    for (const args of [
      ['put', '-'],
      ['kv', 'put', bucket.writeToken, 'key'],
      ['log', 'insert', log.id],
    ])
      expect(await redirected('< .', '--dir', shared.net.dirOf(0), ...args)).toMatchObject(
        refusal(/is a folder/),
      )
    const importing = ['--dir', join(scratchFolder(), 'new'), 'identity', 'import', '-']
    expect(await redirected('< .', ...importing)).toMatchObject(refusal(/is a folder/))
    expect(await bucket.get('key')).toBeUndefined()
  })

  test('that is closed or unreadable is refused, and an empty one is not', async () => {
    expect(await redirected('<&-', 'id', '-')).toMatchObject(refusal(/is closed/))
    expect(await redirected('0> written', 'id', '-')).toMatchObject(refusal(/cannot be read/))
    expect((await redirected('< /dev/null', 'id', '-')).stdout).toMatch(/^[\w-]{43}\n$/)
  })
})
