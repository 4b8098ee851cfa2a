import { readFileSync, writeFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, it } from 'vitest'
import { NAMED_LINES } from '../../src/devnet/line/spec.ts'
import { digest, seededBytes } from '../support/data.js'
import { timedOnLine } from '../support/line.js'
import { addHomeBehind, canShape, startCommittee } from './home-line.js'
import { Internet, PATIENTLY } from './internet.js'
import { canRun } from './machines.js'

const { cable } = NAMED_LINES

async function startClientBehind(line) {
  const internet = await Internet.start()
  const invite = await startCommittee(internet, 10)
  const home = await addHomeBehind(internet, line)
  const client = await home.startPeer(internet.pathOf('client'), '--join', invite, '--client')
  return { at: (name) => internet.pathOf(name), home, client }
}

const bytesOnLine = (home, way) => JSON.parse(home.sh('ip -j -s link show line'))[0].stats64[way].bytes

describe.skipIf(!canRun() || !canShape())('from a home, into ten processes', { timeout: 600_000 }, () => {
  it('a put and a get cross a line that loses one packet in a hundred, and a change of address', async () => {
    const line = { ...cable, rttMs: 100, loss: 0.01 }
    const { at, home, client } = await startClientBehind(line)
    const bytes = seededBytes(4_000_000)
    writeFileSync(at('input'), bytes)

    const { id, size } = await timedOnLine('put', line.upload, () => client.run('put', at('input')))
    await timedOnLine('get', line.download, () => client.run('get', id, '-o', at('output')), size)
    expect(digest(readFileSync(at('output')))).toBe(digest(bytes))

    const moveMidway = async (before) => {
      await expect
        .poll(() => bytesOnLine(home, 'rx'), { ...PATIENTLY, interval: 100 })
        .toBeGreaterThan(before + size / 3)
      home.sh('ip addr flush dev line')
      await sleep(15_000)
      home.sh('ip addr add 192.168.8.3/24 dev line && ip route add default via 192.168.8.1')
    }
    await Promise.all([moveMidway(bytesOnLine(home, 'rx')), client.run('get', id, '-o', at('moved'))])
    expect(digest(readFileSync(at('moved')))).toBe(digest(bytes))
  })
})
