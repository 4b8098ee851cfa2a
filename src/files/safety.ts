import { fromHex } from '../base/bytes.ts'
import type { Health } from '../ledger/health.ts'
import { peerIdOf } from '../net/peer-ids.ts'
import type { FileId } from './ids.ts'
import type { FileStatus, StorageClass } from './storage-class.ts'

type Holding = Pick<FileStatus, 'pieces' | 'peers' | 'missing'>

export interface Safety {
  level: 'safe' | 'degraded' | 'at-risk' | 'unreadable'
  summary: string
}

const NAMED_PEERS = 5

/** What a file's status means, in words. */
export function safetyOf(status: Holding): Safety {
  const { pieces, peers, missing = [] } = status
  const { held, wanted, needed } = pieces
  const holders = `${peers.holding} peer${peers.holding === 1 ? '' : 's'}`
  const more = missing.length > NAMED_PEERS ? ` and ${missing.length - NAMED_PEERS} more` : ''
  const absent = missing.length === 0 ? '' : ` Missing: ${missing.slice(0, NAMED_PEERS).join(', ')}${more}.`
  const said = (level: Safety['level'], summary: string): Safety => ({ level, summary: summary + absent })
  if (held < needed)
    return said(
      'unreadable',
      `Unreadable for now: ${held} of its pieces can be reached, and a read needs ${needed}. It returns only if the missing peers are away and still have theirs; otherwise put it again.`,
    )
  if (peers.canLose === 0)
    return said('at-risk', `At risk: it is held by ${holders}, and the loss of one can make it unreadable.`)
  return held >= wanted
    ? said(
        'safe',
        `Safe: all ${wanted} pieces are in place on ${holders}, of which it can lose any ${peers.canLose}.`,
      )
    : said(
        'degraded',
        `Degraded: it is held by ${holders}, of which it can lose any ${peers.canLose}; ${wanted - held} of ${wanted} pieces are out of reach.`,
      )
}

export function withPeerIds({ missing, ...health }: Health): Holding {
  const ids = missing.map((key) => peerIdOf(fromHex(key)).toString()).sort()
  return { ...health, ...(ids.length > 0 && { missing: ids }) }
}

/** The file is stored by now, so a failure to ask its holders is not the put's. */
export async function warningAfterPut(
  storage: StorageClass,
  id: FileId,
  signal: AbortSignal,
): Promise<string | undefined> {
  if (!storage.mayRestOnOnePeer) return undefined
  const { health } = (await storage.status(id, signal).catch(() => undefined)) ?? {}
  if (health?.peers.canLose !== 0) return undefined
  return `${safetyOf(withPeerIds(health)).summary} Keep your own copy until more peers hold it.`
}
