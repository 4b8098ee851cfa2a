import { equalBytes } from '../base/bytes.ts'
import type { VotingRecord } from '../generated/consensus.ts'

/**
 * The rule that prevents forks. If a value is final in round r, more than f honest shards locked on
 * it then. They prevote nothing else unless a quorum did so in round r or later, and without them
 * there is no such quorum.
 */
export function lockAllows(
  lock: VotingRecord.Lock | undefined,
  valueId: Uint8Array,
  prevotedInRound: number | undefined,
): boolean {
  if (lock === undefined || equalBytes(lock.valueId, valueId)) return true
  return prevotedInRound !== undefined && prevotedInRound >= lock.round
}
