import type { Connection, Stream } from '@libp2p/interface'
import type { Node } from './node.ts'
import { keyOf } from './peer-ids.ts'

/**
 * Keeps a node to `most` connections. libp2p's own pruning spares any with an open stream, which here
 * is all of them, and it turns newcomers away, so that whoever came first could keep the committee out.
 */
export function limitConnections(
  node: Node,
  most: number,
  isVital: (peer: Uint8Array) => boolean,
  isBusy: (stream: Stream) => boolean,
): void {
  node.addEventListener('connection:open', ({ detail: newest }) => {
    const open = node.getConnections().filter(({ status }) => status === 'open')
    if (open.length <= most) return
    const worthOf = (connection: Connection): number => {
      const key = keyOf(connection.remotePeer)
      const isWorking = connection === newest || connection.streams.some(isBusy)
      return (key !== undefined && isVital(key) ? 2 : 0) + Number(isWorking)
    }
    const ranked = open
      .map((connection) => ({ connection, worth: worthOf(connection), at: connection.timeline.open }))
      // Of the idle, the oldest goes; among those at work, the newest, so that work gets finished.
      .sort((a, b) => a.worth - b.worth || (a.worth % 2 === 0 ? a.at - b.at : b.at - a.at))
    for (const { connection } of ranked.slice(0, open.length - most))
      connection.abort(new Error('The peer has too many connections'))
  })
}
