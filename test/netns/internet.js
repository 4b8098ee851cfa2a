// An internet of namespaces, with no link to the real one. Its addresses only look public, as they must:
// peers treat those that are reserved for examples as private.
import { join } from 'node:path'
import { scratchFolder } from '../support/cleanup.js'
import { Machine } from './machines.js'

export const PATIENTLY = { timeout: 60_000, interval: 1000 }
export const LISTEN = ['--listen', '/ip4/0.0.0.0/tcp/4001']

export class Internet {
  #core
  #hosts = 0
  #work = scratchFolder()

  static async start() {
    const internet = new Internet()
    internet.#core = await Machine.start()
    return internet
  }

  pathOf(name) {
    return join(this.#work, name)
  }

  /** A machine with a public address. */
  async addHost() {
    const address = `11.0.0.${++this.#hosts}`
    const host = await Machine.start(this.#core)
    this.#core.attach(host, 'wan', `${address}/24`)
    return Object.assign(host, { address })
  }

  /** Starts the first peer of a network on a new host. */
  async found(...flags) {
    const host = await this.addHost()
    await host.holdfast(this.pathOf('founder'), 'init', ...LISTEN, '--shards', '4')
    return { host, founder: await host.startPeer(this.pathOf('founder'), ...flags) }
  }

  /** Machines behind a router that masquerades and lets nothing in. A strict one also scrambles ports. */
  async addHome({ machines: count = 1, isStrict = false } = {}) {
    const router = await this.addHost()
    const machines = []
    while (machines.length < count) {
      const address = `192.168.7.${machines.length + 2}`
      const machine = await Machine.start(this.#core)
      router.attach(machine, 'lan', `${address}/24`)
      machine.sh('ip route add default via 192.168.7.1')
      machines.push(Object.assign(machine, { address }))
    }
    router.sh(`ip addr add 192.168.7.1/24 dev br0
      echo 1 > /proc/sys/net/ipv4/ip_forward
      nft 'add table ip home
        add chain ip home outwards { type nat hook postrouting priority 100; }
        add chain ip home forwarded { type nat hook prerouting priority -100; }
        add chain ip home passing { type filter hook forward priority 0; }
        add chain ip home own { type filter hook input priority 0; }
        add rule ip home outwards oifname wan masquerade ${isStrict ? 'random' : ''}
        add rule ip home own iifname wan meta l4proto { tcp, udp } drop'`)
    return { router, machines }
  }
}

export const reachabilityOf = async (peer) => (await peer.run('status')).reachability

export const isConnected = (machine, address) =>
  machine.sh(`ss -Htn state established dst ${address}`).trim() !== ''
