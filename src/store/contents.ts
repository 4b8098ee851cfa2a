// Tells Holdfast's own folders, which hold secrets, by the names in them.
import { DRAFT_MARKER, INDEX, MARKER, PIECES } from './format.ts'

const IDENTITY = 'identity.key'
const OF_PEERS =
  /^(holdfast\.json|identity\.key|api\.(json|spare)|peer\.record|needs-repair|public-notice|index(\.(count|new|stand-in|damaged-\d+))?|pieces|open-by\.[\d.]+)(\.new|\.[\da-f-]{36}\.tmp)?$/
const OF_DEVNETS = ['devnet.json', 'peers', 'treasury', 'control']
/** Others put these into a folder that is otherwise a peer's. */
const EXPECTED = ['config.json', 'lost+found']

/** Whether a peer gives this name to something in its folder. */
export function isPeersName(name: string): boolean {
  return OF_PEERS.test(name)
}

export function isOwnName(name: string): boolean {
  return isPeersName(name) || OF_DEVNETS.includes(name)
}

export function holdsOnlyPeersFiles(names: readonly string[]): boolean {
  return names.every((name) => isPeersName(name) || EXPECTED.includes(name))
}

/** A peer's or a devnet's, also one that is damaged or half made. One name alone may be another program's. */
export function isDataFolder(names: readonly string[]): boolean {
  const has = (...any: string[]): boolean => any.some((name) => names.includes(name))
  return (
    (has(MARKER, DRAFT_MARKER, 'peer.record') && has(IDENTITY, INDEX, PIECES)) ||
    (has(IDENTITY) && ((has(INDEX) && has(PIECES)) || holdsOnlyPeersFiles(names))) ||
    (has('devnet.json') && has('peers', 'treasury'))
  )
}
