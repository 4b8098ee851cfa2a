import { equalBytes } from '../../base/bytes.ts'
import { shuffled } from '../../base/lists.ts'
import { scoped } from '../../base/signals.ts'
import { whenSlow } from '../../net/slowness.ts'
import { hashOfChunk, keyOfGroup } from '../groups.ts'
import { membersOf, type View } from '../locate.ts'
import { fetchChunk } from '../protocol.ts'
import type { KeeperParts } from './parts.ts'

const CACHE_PATIENCE_MS = 15_000

/** Gives `undefined` if the cacher fails, or is slow while our line has room: its fragments can be had elsewhere. */
export function fromCache<T>(
  { network }: KeeperParts,
  cacher: Uint8Array,
  signal: AbortSignal,
  fetch: (signal: AbortSignal) => Promise<T>,
): Promise<T | undefined> {
  const timer = whenSlow(network.line, cacher)
  return scoped([signal], fetch, { ms: CACHE_PATIENCE_MS, while: 'fetching from a cache', timer }).catch(
    () => undefined,
  )
}

/** The chunk itself, checked against its hash: from this peer's cache, from a member's, or from K fragments. */
export async function chunkOf(parts: KeeperParts, view: View, signal: AbortSignal): Promise<Uint8Array> {
  const { cache, retriever, audits } = parts
  const { group } = view
  const known = cache.get(keyOfGroup(group))
  if (known !== undefined) return known
  const holders = view.holders.filter((holder) => !audits.hasFailed(group, holder))
  const chunk = (await copyOf(parts, view, signal)) ?? (await retriever.retrieve(group, holders, signal))
  cache.set(keyOfGroup(group), chunk)
  return chunk
}

/** As many bytes as K fragments, but over one connection and with nothing to decode. Only one member gets to try. */
async function copyOf(parts: KeeperParts, view: View, signal: AbortSignal): Promise<Uint8Array | undefined> {
  const { network, audits } = parts
  const { group } = view
  const [cacher] = shuffled(
    membersOf(view).filter((member) => member.caches && !audits.hasFailed(group, member)),
  )
  if (cacher === undefined) return undefined
  const copy = await fromCache(parts, cacher.peer, signal, (inner) =>
    network.call(cacher.peer, fetchChunk, group, { signal: inner }),
  )
  return copy !== undefined && equalBytes(hashOfChunk(copy), group.chunk) ? copy : undefined
}
