import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { MiB } from '../../src/base/bytes.ts'
import { scratchFolder } from '../support/cleanup.js'
import { digest, seededBytes } from '../support/data.js'
import { canRun, Machine } from './machines.js'

const STORE = new URL('../../dist/store/', import.meta.url)
const able = it.skipIf(!canRun())

async function smallDisk() {
  const [disk, machine] = [scratchFolder(), await Machine.start()]
  machine.sh(`mount -t tmpfs -o size=100m none ${disk}`)
  return { disk, machine }
}

able('a full disk refuses writes with NO_SPACE, keeps serving, and recovers without a restart', async () => {
  const { disk, machine } = await smallDisk()
  const [dir, work] = [join(disk, 'peer'), scratchFolder()]
  await machine.holdfast(dir, 'init', '--shards', '4')
  const peer = await machine.startPeer(dir)
  const put = (seed) => {
    writeFileSync(join(work, 'input'), seededBytes(MiB, seed))
    return peer.run('put', join(work, 'input'))
  }
  const expectStored = async ({ id }, seed) => {
    await peer.run('get', id, '-o', join(work, 'output'), '--force')
    expect(digest(readFileSync(join(work, 'output')))).toBe(digest(seededBytes(MiB, seed)))
  }
  const early = await put('early')

  machine.sh(`cat /dev/zero > ${disk}/filler 2>/dev/null || true; truncate -s -4M ${disk}/filler`)
  await expect(put('nearly full')).rejects.toThrow(/NO_SPACE/)
  machine.sh(`cat /dev/zero >> ${disk}/filler 2>/dev/null || true`)
  await expect(put('full')).rejects.toThrow(/NO_SPACE/)
  await expectStored(early, 'early')
  expect((await peer.run('status')).warnings).toContainEqual(expect.stringMatching(/disk is full/))

  machine.sh(`rm ${disk}/filler`)
  await expectStored(await put('late'), 'late')
  expect(await peer.stop()).toBe(0)
})

able('a peer starts on a disk with no byte free, serves reads, and deletes what has ended', async () => {
  const { disk, machine } = await smallDisk()
  const [dir, net, work] = [join(disk, 'peer'), scratchFolder(), scratchFolder()]
  const fill = () => machine.sh(`cat /dev/zero >> ${disk}/filler 2>/dev/null || true`)
  const free = () => 1024 * parseInt(machine.sh(`df --output=avail ${disk} | tail -1`))
  await machine.holdfast(net, 'init', '--shards', '4')
  const founder = await machine.startPeer(net)
  let peer = await machine.startPeer(dir, '--join', founder.invite)
  const put = (by, seed, ...flags) => {
    writeFileSync(join(work, 'input'), seededBytes(2 * MiB, seed))
    return by.run('put', join(work, 'input'), ...flags)
  }
  const [kept, ended] = [await put(founder, 'kept'), await put(founder, 'ended', '--class', 'archive')]
  await peer.stop()
  fill()

  peer = await machine.startPeer(dir)
  await expect(machine.holdfast(dir, 'start')).rejects.toThrow(/DIR_IN_USE/)
  await peer.run('get', kept.id, '-o', join(work, 'output'))
  expect(digest(readFileSync(join(work, 'output')))).toBe(digest(seededBytes(2 * MiB, 'kept')))
  expect((await peer.run('status')).warnings).toContainEqual(expect.stringMatching(/disk is full/))
  expect(await peer.stop()).toBe(0)

  await founder.run('delete', ended.id)
  fill()
  peer = await machine.startPeer(dir)
  await expect.poll(free, { timeout: 60_000, interval: 500 }).toBeGreaterThan(MiB / 2)
  machine.sh(`rm ${disk}/filler`)
  await put(peer, 'late')
  expect(await peer.stop()).toBe(0)
  await (await machine.startPeer(dir)).run('scrub')
  expect(machine.sh(`ls ${dir}/pieces`)).not.toContain('emptied')
})

able('the index recovers from a compaction that met a full disk, and loses no write', async () => {
  const { disk, machine } = await smallDisk()
  const script = join(scratchFolder(), 'script.mjs')
  writeFileSync(
    script,
    `import { execSync } from 'node:child_process'
    import { randomBytes } from 'node:crypto'
    import { Database } from '${new URL('database.js', STORE)}'
    import { WriteCount } from '${new URL('write-count.js', STORE)}'
    const raw = { encode: (bytes) => bytes, decode: (bytes) => bytes }
    let database = await Database.open('${disk}/index', await WriteCount.read('${disk}'))
    const put = (key, size) => database.shelf('test', raw).put(key, randomBytes(size)).then(() => 'ok', (error) => error.code)
    const steps = [await put('before', 3e6)]
    execSync('cat /dev/zero > ${disk}/filler 2>/dev/null; truncate -s -1M ${disk}/filler')
    await database.compact('test')
    steps.push(await put('during', 10), database.shelf('test', raw).has('before'))
    execSync('rm ${disk}/filler')
    steps.push(await put('after', 10))
    await database.close()
    database = await Database.open('${disk}/index', await WriteCount.read('${disk}'))
    for await (const [key] of database.shelf('test', raw).entries()) steps.push(key)
    console.log(steps.join())`,
  )
  expect(machine.sh(`${process.execPath} ${script}`).trim()).toBe('ok,NO_SPACE,true,ok,after,before')
})
