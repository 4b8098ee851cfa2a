// AutoNAT's question and its safeguards, on our request layer. libp2p's own services give no verdict on
// the peer, and know no private network or forwarded port.
import { multiaddr, type Multiaddr } from '@multiformats/multiaddr'
import { ensure } from '../base/errors.ts'
import { KeyedLock } from '../base/limiter.ts'
import { RateLimit } from '../base/rate.ts'
import { scoped } from '../base/signals.ts'
import { DialBack, DialBackResult } from '../generated/requests.ts'
import { isRelayed } from './addresses.ts'
import { defineMethod, type Exchange } from './method.ts'
import type { Node } from './node.ts'
import { peerIdOf } from './peer-ids.ts'

export const dialBack = defineMethod('reach', 'dial-back', DialBack, DialBackResult)

export const MAX_PORTS = 4
const PORT = /^\/(tcp\/\d{1,5}|udp\/\d{1,5}\/quic-v1)$/
const HOST = /^\/(ip4|ip6|dns[46]?)\/[^/]+/
const DIAL_DEADLINE = { ms: 3000, while: 'dialling back' }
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

  const reaches = async (address: string, signal: AbortSignal): Promise<boolean> => {
    const dial = async (inner: AbortSignal): Promise<boolean> => {
      const connection = await node.dial(multiaddr(address), { force: true, signal: inner })
      // libp2p may hand over a dial to that peer that was under way already.
      if (!connection.remoteAddr.equals(multiaddr(address))) return false
      await connection.close({ signal: inner }).catch(() => undefined)
      return true
    }
    return scoped([signal], dial, DIAL_DEADLINE).catch(() => false)
  }

  return async ({ ports }, { peer, signal }) => {
    ensure(ports.every(isPort), 'INVALID_INPUT', 'That is no port to dial')
    const id = peerIdOf(peer)
    const direct = node.getConnections(id).find(({ remoteAddr }) => !isRelayed(remoteAddr))
    ensure(direct !== undefined, 'UNAVAILABLE', 'A relay hides where the asker is')
    const isAdmitted = ports.length === 0 || rate.tryTake()
    ensure(isAdmitted, 'BUSY', 'Too many peers want to be dialled back; try again shortly')
    const { host } = splitAddress(direct.remoteAddr)
    const dialAll = async (): Promise<DialBackResult> => {
      const reached = []
      for (const port of ports)
        if (await reaches(`${host}${port}/p2p/${id.toString()}`, signal)) reached.push(port)
      return { host, reached }
    }
    return turns.run(id.toString(), dialAll, signal)
  }
}
