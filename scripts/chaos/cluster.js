import { join } from 'node:path'
import { range } from '../../dist/base/lists.js'
import { Layout } from '../../dist/devnet/layout.js'
import { startAll } from '../../dist/devnet/startup.js'
import { Remote, unlessKilled } from './remote.js'

const CLIENTS = 2
const BANKERS_FUNDS = 500_000

/** A devnet with a process for each storage peer and each client. */
export class Cluster {
  /** The storage peers that have joined and not left. */
  peers = []
  clients = []
  /** How many storage peers it began with, which is also its number of shards. */
  founders
  #everyone = []
  #options
  #checker
  #layout

  constructor(options, checker) {
    this.founders = options.peers
    this.#options = options
    this.#checker = checker
  }

  get all() {
    return [...this.peers, ...this.clients]
  }

  /** It funds newcomers. A storage peer would not do: founders leave, and newcomers stake all that they have. */
  get banker() {
    return this.clients[0]
  }

  get contacts() {
    return this.peers.flatMap(({ identity }) => identity.addresses)
  }

  async found() {
    const { dir, seed, peers } = this.#options
    this.#layout = await Layout.open(dir, { seed, peers, committee: peers, shards: peers })
    this.peers = range(peers).map((index) => this.#storagePeer(index))
    this.clients = range(CLIENTS).map((at) => this.#remote(`client-${at}`, join(dir, `client-${at}`)))
    await Promise.all(this.all.map((remote) => remote.spawn()))
    await startAll(peers, peers, {
      start: (index, contacts) => this.peers[index].start(contacts),
      caughtUp: (index) => this.peers[index].ask('refresh'),
      registered: (index) => this.peers[index].ask('registered'),
    })
    await Promise.all(this.clients.map((client) => client.start(this.contacts)))
    await this.peers[0].ask('transfer', this.banker.identity.id, BANKERS_FUNDS)
    await this.banker.ask('refresh')
  }

  /** A storage peer that has yet to be spawned. */
  async newcomer() {
    return this.#storagePeer(await this.#layout.addPeer())
  }

  /** `meanwhile` runs once there is a process, and before its peer starts. */
  async restart(remote, meanwhile) {
    await remote.spawn()
    await meanwhile?.()
    await remote.start(this.contacts)
  }

  /** Those that are dead answer `undefined`. */
  askEach(remotes, order, ...args) {
    return Promise.all(remotes.map((remote) => remote.ask(order, ...args).catch(unlessKilled)))
  }

  /** The network as the storage peer with the longest ledger sees it, if one is up. */
  async view() {
    const infos = await this.askEach(this.peers, 'info')
    return infos.filter(Boolean).sort((a, b) => b.height - a.height)[0]
  }

  /** Peers reach only their own group. No groups heal it. */
  async divide(groups) {
    const sides = new Map(groups.flatMap((group, side) => group.map(({ identity }) => [identity.key, side])))
    await Promise.all(this.peers.map((peer) => peer.impose({ sides })))
  }

  /** The signals are sent before it first waits. */
  async killAll() {
    await Promise.all(this.#everyone.map((remote) => remote.kill()))
  }

  #storagePeer(index) {
    return this.#remote(`peer-${index}`, this.#layout.dirOf(index), index)
  }

  #remote(name, dir, index) {
    const { dir: devnet, weakening } = this.#options
    const remote = new Remote(name, { devnet, dir, index, weakening }, this.#checker)
    this.#everyone.push(remote)
    return remote
  }
}
