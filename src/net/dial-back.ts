// AutoNAT's question and its safeguards, on our request layer. libp2p's own services give no verdict on
// the peer, and know no private network or forwarded port.
import { multiaddr, type Multiaddr } from '@multiformats/multiaddr'
import { ensure } from '../base/errors.ts'
import { KeyedLock } from '../base/limiter.ts'
import { RateLimit } from '../base/rate.ts'
import { atMost, scoped } from '../base/signals.ts'
import { DialBack, DialBackResult } from '../generated/requests.ts'
import { isRelayed } from './addresses.ts'
import { defineMethod, type Exchange } from './method.ts'
import type { Node } from './node.ts'
import { peerIdOf } from './peer-ids.ts'
import { handshakeMs, LONGEST_HANDSHAKE_MS } from './timers.ts'

export const MAX_PORTS = 4

export const dialBack = defineMethod('reach', 'dial-back', DialBack, DialBackResult, {
  timeoutMs: (1 + MAX_PORTS) * LONGEST_HANDSHAKE_MS,
})

const PORT = /^\/(tcp\/\d{1,5}|udp\/\d{1,5}\/quic-v1)$/
const HOST = /^\/(ip4|ip6|dns[46]?)\/[^/]+/
const DIAL_BACKS = { perSecond: 2, atOnce: 16 }

export function splitAddress(address: Multiaddr): { host: string; port: string } {
  const text = address.toString().replace(/\/p2p\/\w+$/, '')
  const host = HOST.exec(text)?.[0] ?? ''
  return { host, port: text.slice(host.length) }
}

export function isPort(text: string): boolean {
  return PORT.test(text)
}

/** It dials no host but the asker's own, so that nobody can aim it at another. */
export function answerDialBacks(
  node: Node,
): (request: DialBack, exchange: Exchange) => Promise<DialBackResult> {
  const rate = new RateLimit(DIAL_BACKS.perSecond, DIAL_BACKS.atOnce)
  const turns = new KeyedLock()

  const reaches = async (address: string, ms: number, signal: AbortSignal): Promise<boolean> => {
    const dial = async (inner: AbortSignal): Promise<boolean> => {
      const connection = await node.dial(multiaddr(address), { force: true, signal: inner })
      // libp2p may hand over a dial to that peer that was under way already.
      if (!connection.remoteAddr.equals(multiaddr(address))) return false
      await connection.close({ signal: inner }).catch(() => undefined)
      return true
    }
    return scoped([signal], dial, { ms, while: 'dialling back' }).catch(() => false)
  }

  return async ({ ports }, { peer, signal }) => {
    ensure(ports.every(isPort), 'INVALID_INPUT', 'That is no port to dial')
    const id = peerIdOf(peer)
    const direct = node.getConnections(id).find(({ remoteAddr }) => !isRelayed(remoteAddr))
    ensure(direct !== undefined, 'UNAVAILABLE', 'A relay hides where the asker is')
    const { host } = splitAddress(direct.remoteAddr)
    if (ports.length === 0) return { host, reached: [] }
    ensure(rate.tryTake(), 'BUSY', 'Too many peers want to be dialled back; try again shortly')
    const dialAll = async (): Promise<DialBackResult> => {
      // A closed port is silent, so only the path's own pace can tell it from a slow one.
      const roundTripMs = await atMost(LONGEST_HANDSHAKE_MS, signal, (limited) =>
        node.services.ping.ping(id, { signal: limited }).catch(() => undefined),
      )
      const ms = handshakeMs(roundTripMs ?? Infinity)
      const reached = []
      for (const port of ports)
        if (await reaches(`${host}${port}/p2p/${id.toString()}`, ms, signal)) reached.push(port)
      return { host, reached }
    }
    return turns.run(id.toString(), dialAll, signal)
  }
}
