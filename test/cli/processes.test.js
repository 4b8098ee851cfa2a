import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { MiB } from '../../src/base/bytes.ts'
import { deferred } from '../../src/base/deferred.ts'
import { range } from '../../src/base/lists.ts'
import { scratchFolder } from '../support/cleanup.js'
import { holdfast, holdfastDaemon, holdfastJson } from '../support/cli.js'
import { digest, seededBytes } from '../support/data.js'
import { joinAsClient } from '../support/devnet.js'

it('256 MiB pass through ten processes, and all that was acknowledged outlives SIGKILL of every one', async () => {
  const [dir, work] = [scratchFolder(), scratchFolder()]
  const [input, output] = [join(work, 'input'), join(work, 'output')]
  const bytes = seededBytes(256 * MiB)
  writeFileSync(input, bytes)
  const devnet = await holdfastDaemon(dir, 'devnet', '--peers', '10', '--processes', '10')
  expect(new Set(devnet.pids).size).toBe(10)
  const { stdout: id } = await holdfast(['--dir', dir, 'put', input])
  expect((await holdfastJson(dir, 'id', input, '--shards', '10')).id).toBe(id)

  const client = await joinAsClient(devnet)
  const acknowledged = []
  const underWay = deferred()
  const writers = range(4).map(async (writer) => {
    for (let turn = 0; ; turn++) {
      const content = seededBytes(70_000, `${writer}/${turn}`)
      if (acknowledged.push({ content, ...(await client.put(content)) }) === 10) underWay.resolve()
    }
  })
  await Promise.race([underWay.promise, ...writers])
  for (const pid of devnet.pids) process.kill(pid, 'SIGKILL')
  await Promise.allSettled([devnet.stop('SIGKILL'), client.stop(), ...writers])

  const resumed = await holdfastDaemon(dir, 'devnet', '--processes')
  await holdfastJson(join(dir, 'peers', '7'), 'get', id, '-o', output)
  expect(digest(readFileSync(output))).toBe(digest(bytes))
  const reader = await joinAsClient(resumed)
  for (const { id, content } of acknowledged) expect(digest(await reader.getBytes(id))).toBe(digest(content))
  await reader.put('the chain goes on')
  expect(await resumed.stop()).toBe(0)
}, 600_000)

it('init and start run a network; mistakes get one line, and leave no half-written file', async () => {
  const [dir, second, work] = [scratchFolder(), scratchFolder(), scratchFolder()]
  await holdfastJson(dir, 'init', '--shards', '4')
  const founder = await holdfastDaemon(dir, 'start')
  const volunteer = await holdfastDaemon(second, 'start', '--join', founder.invite, '--capacity', '1GB')
  const { stdout: id } = await holdfast(['--dir', second, 'put', '-'], { input: 'from standard input' })
  expect((await holdfast(['--dir', dir, 'get', id])).stdout).toBe('from standard input')
  await holdfastJson(dir, 'transfer', volunteer.id, '300', '--force')
  expect(await holdfastJson(second, 'stake', '200')).toMatchObject({ balance: 100, stake: 200 })
  expect(await holdfastJson(second, 'status', id)).toMatchObject({
    class: 'blob',
    pieces: { held: 4, wanted: 4 },
  })

  for (const [args, pattern] of [
    [['--dir', dir, 'get', `-${'A'.repeat(42)}`, '-o', join(work, 'out')], /NOT_FOUND/],
    [['--dir', dir, 'get', 'nonsense', '-o', join(work, 'out')], /not an id/],
    [['--dir', dir, 'put', join(work, 'missing')], /no such file/],
    [['--dir', dir, 'start'], /in use/],
    [['--dir', join(work, 'new'), 'start', '--join', 'nonsense'], /not an invite/],
    [['--dir', work, 'status'], /No peer runs/],
  ]) {
    const { code, stdout, stderr } = await holdfast(args)
    expect({ code, stdout, lines: stderr.split('\n') }).toEqual({
      code: 1,
      stdout: '',
      lines: [expect.stringMatching(pattern)],
    })
  }
  expect(readdirSync(work)).toEqual([])
  expect((await holdfast(['put'])).code).toBe(2)
  expect(await Promise.all([volunteer.stop('SIGINT'), founder.stop()])).toEqual([0, 0])
})
