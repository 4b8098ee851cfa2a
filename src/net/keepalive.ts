import type { Connection } from '@libp2p/interface'
import { PING_PROTOCOL } from '@libp2p/ping'
import { toHex } from '../base/bytes.ts'
import { systemCode } from '../base/errors.ts'
import type { Tasks } from '../base/tasks.ts'
import type { Line, Remote } from './line.ts'
import type { Node } from './node.ts'
import { keyOf, nameOf } from './peer-ids.ts'

const TICK_MS = 500
/** A tick that comes this late was slept through. */
const SLEEP_MS = 5000
/** A connection that owes something is pinged after this much silence, and the line after less. */
const QUIET_MS = { connection: 8000, line: 1000 }
/** How long a ping may take, besides its round trips: as a rule, beside a newer connection, and in an outage. */
const PING_MS = { usual: 12_000, replaced: 4000, outage: 2000 }
const ROUND_TRIPS = 4
const PEERS_PROBED = 3
const PEERS_REMEMBERED = 16

/** The signs of life of one connection. */
export class Link {
  heardAt = performance.now()
  /** When a notice last left on it. */
  toldAt = 0
  /** Calls that wait on it. */
  calls = 0
  isPinging = false
  /** Set while it must show that it lives. */
  doubt: { waitedMs: number; limitMs: number; peerBytes: number } | undefined
  readonly connection: Connection
  readonly remote: Remote

  constructor(connection: Connection, remote: Remote) {
    this.connection = connection
    this.remote = remote
  }

  noteHeard(): void {
    this.heardAt = performance.now()
    this.doubt = undefined
  }
}

export interface KeepaliveParts {
  node: Node
  line: Line
  tasks: Tasks
  /** Opens a new connection, whatever others there are. */
  redial(peer: Uint8Array): Promise<unknown>
}

/** Ends connections that have gone silent, and finds out when it is our own line that has. It counts waking time only. */
export class Keepalive {
  readonly #parts: KeepaliveParts
  readonly #links = new WeakMap<Connection, Link>()
  readonly #watched = new Set<Link>()
  /** Whom to dial in an outage, the next first. */
  readonly #acquaintances = new Map<string, Uint8Array>()
  #ticker: NodeJS.Timeout | undefined
  #tickedAt = 0
  #probe: { sentAt: number; waitedMs: number } | undefined
  #redials = 0
  #isRefused = false

  constructor(parts: KeepaliveParts) {
    const { node, line, tasks } = parts
    this.#parts = parts
    line.hasConnections = () => this.#open().length > 0
    line.doubts.listen(() => {
      this.#probeLine()
      this.#wake()
    })
    line.changes.listen(() => {
      this.#isRefused = false
      if (!line.isCut) for (const connection of this.#open()) this.#doubt(connection, PING_MS.outage)
    })
    node.addEventListener('connection:open', ({ detail }) => this.#opened(detail))
    node.addEventListener('peer:disconnect', ({ detail }) => line.noteDisconnected(nameOf(detail)))
    for (const connection of node.getConnections()) this.#opened(connection)
    tasks.signal.addEventListener('abort', () => clearInterval(this.#ticker))
  }

  linkOf(connection: Connection): Link {
    const link =
      this.#links.get(connection) ??
      new Link(connection, this.#parts.line.remote(nameOf(connection.remotePeer)))
    this.#links.set(connection, link)
    return link
  }

  /** Call it whenever something is sent that its peer must take or answer. */
  watch(link: Link): void {
    this.#watched.add(link)
    this.#wake()
  }

  #open(): Connection[] {
    return this.#parts.node.getConnections().filter(({ status }) => status === 'open')
  }

  #opened(connection: Connection): void {
    const { node, line } = this.#parts
    const peer = keyOf(connection.remotePeer)
    if (peer === undefined) return
    line.noteConnected(toHex(peer))
    if (connection.direction === 'outbound' || this.#acquaintances.size < PEERS_REMEMBERED)
      this.#remember(peer)
    // A peer dials again when it has moved, and then its old connection is dead.
    for (const older of node.getConnections(connection.remotePeer)) {
      const isQuiet = performance.now() - this.linkOf(older).heardAt > QUIET_MS.line
      if (older !== connection && isQuiet) this.#doubt(older, PING_MS.replaced)
    }
  }

  #remember(peer: Uint8Array): void {
    this.#acquaintances.delete(toHex(peer))
    this.#acquaintances.set(toHex(peer), peer)
    const [oldest = ''] = this.#acquaintances.keys()
    if (this.#acquaintances.size > PEERS_REMEMBERED) this.#acquaintances.delete(oldest)
  }

  #wake(): void {
    if (this.#ticker !== undefined || this.#parts.tasks.signal.aborted) return
    this.#tickedAt = performance.now()
    this.#ticker = setInterval(() => this.#tick(), TICK_MS).unref()
  }

  #tick(): void {
    const { line } = this.#parts
    const now = performance.now()
    if (now - this.#tickedAt > SLEEP_MS) line.noteSleep()
    this.#tickedAt = now
    for (const link of this.#watched) this.#check(link, now)
    const isInUse = this.#watched.size > 0 || line.isDoubted || line.isCut
    if (isInUse && line.isHeld) this.#checkLine(now)
    if (isInUse) return
    clearInterval(this.#ticker)
    this.#ticker = undefined
  }

  #check(link: Link, now: number): void {
    const { connection, doubt, remote } = link
    const isOwing = link.calls > 0 || link.toldAt > link.heardAt
    if (connection.status !== 'open' || (!isOwing && doubt === undefined))
      return void this.#watched.delete(link)
    if (doubt === undefined) {
      if (now - link.heardAt > QUIET_MS.connection) this.#doubt(connection, PING_MS.usual)
      return
    }
    // Version 1 sends frames that take long to arrive. They show on the socket, if we know on which.
    const isOnly = this.#parts.node.getConnections(connection.remotePeer).length === 1
    if (isOnly && remote.arrivals.bytes > doubt.peerBytes) return link.noteHeard()
    if (!this.#parts.line.isCut) doubt.waitedMs += TICK_MS
    if (doubt.waitedMs > doubt.limitMs + this.#pingAllowanceMs)
      connection.abort(new Error('It has gone silent'))
  }

  get #pingAllowanceMs(): number {
    return ROUND_TRIPS * this.#parts.line.rttMs + this.#parts.line.delayMs
  }

  #doubt(connection: Connection, limitMs: number): void {
    const link = this.linkOf(connection)
    if (link.doubt === undefined || limitMs < link.doubt.limitMs - link.doubt.waitedMs)
      link.doubt = { waitedMs: 0, limitMs, peerBytes: link.remote.arrivals.bytes }
    this.watch(link)
    if (link.isPinging) return
    link.isPinging = true
    this.#parts.tasks.spawn('pinging', async (signal) => {
      // Opening a stream is a round trip that every transport and every version answers, be it with a refusal.
      const stream = await connection
        .newStream(PING_PROTOCOL, { signal, runOnLimitedConnection: true })
        .catch(() => undefined)
      stream?.abort(new Error('It has answered'))
      link.isPinging = false
      if (connection.status !== 'open' || signal.aborted) return
      link.noteHeard()
      this.#parts.line.noteHeard()
    })
  }

  #checkLine(now: number): void {
    const { line } = this.#parts
    if (line.isDoubted || now - line.heardAt > QUIET_MS.line) this.#probeLine()
    const probe = this.#probe
    if (probe === undefined || probe.sentAt <= line.heardAt) return
    probe.waitedMs += TICK_MS
    const isSilent = probe.waitedMs > PING_MS.outage + this.#pingAllowanceMs
    if (line.isCut || isSilent || !line.hasConnections()) this.#endureOutage()
  }

  /** Pings the connections that were heard last, unless that is under way. */
  #probeLine(): void {
    if (this.#probe !== undefined && this.#probe.sentAt > this.#parts.line.heardAt) return
    this.#probe = { sentAt: performance.now(), waitedMs: 0 }
    const links = this.#open().map((connection) => this.linkOf(connection))
    for (const { connection } of links.sort((a, b) => b.heardAt - a.heardAt).slice(0, PEERS_PROBED))
      this.#doubt(connection, PING_MS.usual)
  }

  #endureOutage(): void {
    const { line, tasks } = this.#parts
    line.noteCut(TICK_MS, this.#isRefused && !line.hasConnections())
    for (const connection of this.#open()) this.#doubt(connection, PING_MS.usual)
    for (const peer of [...this.#acquaintances.values()].slice(0, PEERS_PROBED - this.#redials)) {
      this.#remember(peer)
      this.#redials++
      tasks.spawn('reconnecting', () =>
        this.#parts
          .redial(peer)
          .catch((error: unknown) => (this.#isRefused = !blamesLine(error)))
          .finally(() => this.#redials--),
      )
    }
  }
}

const LINE_FAULTS =
  /^(TIMEOUT|ETIMEDOUT|ENET|EHOST|EADDRNOTAVAIL|EAI_AGAIN|ENOTFOUND|TimeoutError|AbortError)/

/** Whether a dial failed for want of a way, and not because the other end turned it down. */
function blamesLine(error: unknown): boolean {
  if (!(error instanceof Error)) return false
  const causes: unknown[] = error instanceof AggregateError ? error.errors : [error.cause]
  return LINE_FAULTS.test(systemCode(error) ?? error.name) || causes.some(blamesLine)
}
