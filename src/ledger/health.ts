import { toHex } from '../base/bytes.ts'

/** How well a file, or one part of it, is held now. */
export interface Health {
  /** How many pieces its holders have, should have, and must have for a read. */
  pieces: { held: number; wanted: number; needed: number }
  /** How many peers hold those pieces, and how many of them may go, whichever they are. */
  peers: { holding: number; canLose: number }
  /** The keys, in hex, of the peers that should hold a piece and showed none. */
  missing: string[]
}

/** Of one part. `holders` names the peer of each piece that is there. */
export function healthOfPart(
  holders: readonly string[],
  { wanted, needed }: { wanted: number; needed: number },
  missing: readonly string[],
): Health {
  const counts = new Map<string, number>()
  for (const holder of holders) counts.set(holder, (counts.get(holder) ?? 0) + 1)
  let left = holders.length
  const spare = [...counts.values()].sort((a, b) => b - a).filter((count) => (left -= count) >= needed)
  return {
    pieces: { held: Math.min(wanted, holders.length), wanted, needed },
    peers: { holding: counts.size, canLose: spare.length },
    missing: [...new Set(missing)],
  }
}

/** A file is as weak as its weakest part, by pieces and by peers. */
export function weakerOf(a: Health | undefined, b: Health): Health {
  if (a === undefined) return b
  // Parts may differ in how many pieces they should have.
  const share = ({ pieces }: Health): number => pieces.held / pieces.wanted
  const byPieces = share(b) - share(a) || b.pieces.held - a.pieces.held
  const byPeers = b.peers.canLose - a.peers.canLose || b.peers.holding - a.peers.holding
  return {
    pieces: (byPieces < 0 ? b : a).pieces,
    peers: (byPeers < 0 ? b : a).peers,
    missing: [...new Set([...a.missing, ...b.missing])],
  }
}

export function namesOf(peers: readonly { peer: Uint8Array }[]): string[] {
  return peers.map(({ peer }) => toHex(peer))
}
