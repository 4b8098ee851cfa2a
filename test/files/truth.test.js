// What status, list and the warnings say of a file is true, and says enough.
import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pino } from 'pino'
import { describe, expect, it } from 'vitest'
import { createPeer, foundNetwork } from '../../src/index.ts'
import { scratchFolder, stoppedAfterTest } from '../support/cleanup.js'
import { holdfast, holdfastDaemon } from '../support/cli.js'
import { collect, digest, seededBytes } from '../support/data.js'
import { joinAsClient, startDevnet } from '../support/devnet.js'

const CLASSES = ['blob', 'chunks', 'archive']
const BYTES = seededBytes(30_000)
const namesIn = async (peer) => (await collect(peer.list())).map(({ name }) => name).sort()

describe('status', () => {
  it("gives this account's own expiry, and another's only to a peer that has none", async () => {
    const { peers } = await startDevnet({ peers: 4, shards: 4 })
    for (const storage of ['blob', 'chunks']) {
      const { id } = await peers[0].put(BYTES, { class: storage, epochs: 10 })
      await peers[1].put(BYTES, { class: storage, epochs: 50 })
      const ends = await Promise.all(peers.slice(0, 3).map(async (peer) => (await peer.status(id)).endEpoch))
      expect(ends).toEqual([10, 50, 50])
    }
  })

  it('counts machines, and names those that are missing', async () => {
    const net = await startDevnet({ peers: 5, shards: 10 })
    const [owner] = net.peers
    const { files } = net.at(0).running
    const stored = await Promise.all(CLASSES.map((name) => files.put(BYTES, { class: name })))
    expect(stored.filter(({ warning }) => warning)).toEqual([])
    await net.settle()
    const statuses = () => Promise.all(stored.map(({ id }) => owner.status(id)))
    const whole = await statuses()
    expect(whole.map(({ peers }) => peers)).toEqual([3, 4, 3].map((canLose) => ({ holding: 5, canLose })))
    expect(whole.filter(({ missing }) => missing)).toEqual([])

    const gone = net.peers[4].id
    await net.stopPeer(4)
    expect((await statuses()).map(({ peers, missing }) => ({ ...peers, missing }))).toEqual(
      [2, 3, 2].map((canLose) => ({ holding: 4, canLose, missing: [gone] })),
    )
  })

  it('says that one disk holds everything, and so does the put', async () => {
    const dir = scratchFolder()
    await foundNetwork({ dir, workBits: 0 })
    const logged = []
    const logger = pino({ level: 'warn' }, { write: (line) => logged.push(JSON.parse(line).msg) })
    const founder = await stoppedAfterTest(createPeer({ dir, logger }))
    await expect.poll(() => founder.info().height, { timeout: 30_000 }).toBeGreaterThan(0)
    for (const name of CLASSES) {
      const { id } = await founder.put(BYTES, { class: name })
      expect(logged.splice(0), name).toContainEqual(expect.stringMatching(/^At risk: it is held by 1 peer/))
      expect((await founder.status(id)).peers).toEqual({ holding: 1, canLose: 0 })
    }
  })
})

it.each(['blob', 'chunks'])(
  'each name of the same %s is an entry, and the bytes go with the last',
  async (storage) => {
    const net = await startDevnet({ peers: 4, shards: 4 })
    const dir = scratchFolder()
    const first = await joinAsClient(net, { dir })
    const put = (name) => first.put(BYTES, { class: storage, name })
    const [{ id }] = await Promise.all([put('a'), put('b'), put('c')])
    for (const name of ['a', '', 'd']) await put(name)
    await first.stop()

    const owner = await joinAsClient(net, { dir })
    expect(await namesIn(owner)).toEqual(['a', 'b', 'c', 'd'])
    await expect(owner.deleteName(id, 'e')).rejects.toMatchObject({ code: 'NOT_FOUND' })
    await owner.deleteName(id, 'b')
    await owner.delete(id)
    expect(await namesIn(owner)).toEqual(['a', 'c'])
    await owner.deleteName(id, 'a')
    await net.settle()
    expect(await namesIn(owner)).toEqual(['c'])
    expect(await net.peers[0].describe(id)).toMatchObject({ name: 'c' })
    expect(digest(await net.peers[0].getBytes(id))).toBe(digest(BYTES))

    await owner.delete(id)
    await expect(owner.getBytes(id)).rejects.toMatchObject({ code: 'NOT_FOUND' })
    await owner.put(BYTES, { class: storage, name: 'new' })
    expect(await namesIn(owner)).toEqual(['new'])
  },
)

it('warns of each kind of lease from a week before its end, until it is extended or over', async () => {
  const net = await startDevnet({ peers: 4, shards: 4, challengeMs: 1000 })
  const [owner, other] = net.peers
  const epochs = 8
  const [files, bucket, log] = await Promise.all([
    Promise.all(CLASSES.map((name) => owner.put(BYTES, { class: name, name: `my ${name}`, epochs }))),
    owner.kv.create({ epochs }),
    owner.logs.create({ schema: { type: 'object' }, epochs }),
  ])
  expect(owner.info().warnings).toEqual([])
  await owner.put('brief', { name: 'secret', encrypt: true, epochs: 1 })
  expect(owner.info().warnings).toEqual([
    expect.stringMatching(/^1 file expires about .* when epoch 1 begins/),
  ])

  await net.nextEpoch()
  const when = 'about \\d{4}-\\d\\d-\\d\\d \\d\\d:\\d\\d UTC, when epoch 8 begins'
  await expect
    .poll(() => owner.info().warnings)
    .toEqual(
      [`^3 files .*"my blob".* ${when}`, `^1 bucket .* ${when}`, `^1 log \\(${log.id}\\) .*${when}`].map(
        (pattern) => expect.stringMatching(pattern),
      ),
    )
  expect(owner.info().warnings.join()).not.toContain('my archive')
  expect(other.info().warnings).toEqual([])

  await Promise.all([
    owner.delete(files[0].id),
    owner.extend(files[1].id, 1),
    owner.extend(files[2].id, 1),
    bucket.extend(1),
    log.retire(),
  ])
  expect(owner.info().warnings).toEqual([])
})

it('the command line says the same, and every command takes a path or a key for an id', async () => {
  const [dir, folder] = [scratchFolder(), join(scratchFolder(), 'notes')]
  mkdirSync(folder)
  writeFileSync(join(folder, 'a.txt'), 'hello')
  const run = (...args) => holdfast(['--dir', dir, ...args])
  await foundNetwork({ dir, workBits: 0 })
  const { api } = await holdfastDaemon(dir, 'start')
  const [put, { stdout: created }] = await Promise.all([
    run('put', folder, '--class', 'archive', '--epochs', '2'),
    run('--json', 'kv', 'create', '--epochs', '2'),
  ])
  expect(put.stderr).toContain('warning: At risk')
  const [id, { writeToken }] = [put.stdout, JSON.parse(created)]
  await run('kv', 'put', writeToken, 'notes', id)

  const [status, ls, doctor, refusal, ofBucket] = await Promise.all([
    run('status', `${id}/a.txt`),
    run('--json', 'ls'),
    run('doctor'),
    run('delete', `${id}/a.txt`),
    run('kv', 'status', writeToken),
  ])
  expect(status.stdout).toMatch(
    /^At risk: it is held by 1 peer.*\n\nPeers +1 holding; 0 may go\n[^]*Size +5 B\n.*\nWarning +It expires soon/,
  )
  expect(JSON.parse(ls.stdout)).toMatchObject([{ id, encrypted: true, expiresSoon: true }])
  for (const said of [ls.stderr, doctor.stdout]) expect(said).toMatch(/1 file expires about 20[^]*1 bucket/)
  expect(ofBucket.stdout).toMatch(/kept until about 20.*, when epoch 2 begins \(soon\)/)
  expect(refusal).toMatchObject({ code: 1, stderr: expect.stringContaining('A folder cannot be changed') })
  const metrics = await (await fetch(`${api}/metrics`)).text()
  expect(metrics).toContain('holdfast_expiring_leases{kind="file"} 1')
  expect(metrics).toContain('holdfast_next_expiry_epoch{kind="bucket"} 2')

  expect((await run('extend', `${id}/a.txt`, '--epochs', '30')).stdout).toContain('epoch 32')
  expect(await run('status', `${id}/b.txt`)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no "b.txt"'),
  })
  expect((await run('ls', `${writeToken}/notes`)).stdout).toContain('a.txt')
  expect((await run('delete', `${writeToken}/notes`)).code).toBe(0)
  expect((await run('--json', 'ls')).stdout).toBe('[]')
})
