// A home on a slow line that real TCP crosses, with its slow start, its headers and a router's queue.
import { spawnSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { expect } from 'vitest'
import { range } from '../../src/base/lists.ts'
import { Layout } from '../../src/devnet/layout.ts'
import { LISTEN, PATIENTLY } from './internet.js'

const LINK = fileURLToPath(new URL('lossy-link.py', import.meta.url))
const TRIAL =
  'ip tuntap add t0 mode tun && tc qdisc add dev t0 root tbf rate 1mbit burst 3000 latency 1s && python3 -V'
/** What does not fit in the router's queue is dropped. */
const QUEUE_MS = 100

/** Whether this machine can shape a line. If not, it says why. */
export function canShape() {
  const { status, stderr, error } = spawnSync('unshare', ['-rn', 'sh', '-c', TRIAL], { encoding: 'utf8' })
  if (status === 0) return true
  const reason = error?.message ?? stderr.trim()
  process.stderr.write(`Cannot run: this needs TUN devices, tc with tbf, and Python 3 (${reason})\n`)
  return false
}

/** A machine behind a router and a line. `loss` is the share of packets that each direction loses. */
export async function addHomeBehind(internet, { rttMs, download, upload, loss = 0 }) {
  const {
    router,
    machines: [home],
  } = await internet.addHome()
  const shape = (device, perSecond) =>
    `tc qdisc add dev ${device} root tbf rate ${8 * perSecond}bit burst ${Math.max(3000, perSecond / 200)} latency ${QUEUE_MS}ms`
  await router.startProgram('python3', LINK, 'line', 'modem', String(rttMs / 2), String(loss))
  router.sh(`ip link set line netns ${home.pid}
    ip addr add 192.168.8.1/24 dev modem && ip link set modem up
    ${shape('modem', download)}`)
  home.sh(`ip link del lan
    ip addr add 192.168.8.2/24 dev line && ip link set line up && ip route add default via 192.168.8.1
    ${shape('line', upload)}`)
  return home
}

/** A committee whose members each have a process and a public host. Resolves to an invite. */
export async function startCommittee(internet, peers) {
  // A devnet's folders give every founder stake from the first block.
  const layout = await Layout.open(internet.pathOf('committee'), { peers })
  const start = async (index, ...flags) =>
    (await internet.addHost()).startPeer(layout.dirOf(index), ...LISTEN, '--api-port', '0', ...flags)
  const founder = await start(0)
  const members = [founder]
  for (const index of range(peers).slice(1)) members.push(await start(index, '--join', founder.invite))
  for (const member of members)
    await expect
      .poll(async () => JSON.stringify(await member.run('doctor')), PATIENTLY)
      .toContain('registered for epoch')
  return founder.invite
}
