import { equalBytes } from '../../base/bytes.ts'
import { shuffled } from '../../base/lists.ts'
import { hashOfChunk, keyOfGroup } from '../groups.ts'
import { membersOf, type View } from '../locate.ts'
import { fetchChunk } from '../protocol.ts'
import type { KeeperParts } from './parts.ts'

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
async function copyOf(
  { network, audits }: KeeperParts,
  view: View,
  signal: AbortSignal,
): Promise<Uint8Array | undefined> {
  const { group } = view
  const [cacher] = shuffled(
    membersOf(view).filter((member) => member.caches && !audits.hasFailed(group, member)),
  )
  const copy =
    cacher && (await network.call(cacher.peer, fetchChunk, group, { signal }).catch(() => undefined))
  return copy !== undefined && equalBytes(hashOfChunk(copy), group.chunk) ? copy : undefined
}
