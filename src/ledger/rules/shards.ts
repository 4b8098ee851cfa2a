import { compareBytes, toHex } from '../../base/bytes.ts'
import { range, sum } from '../../base/lists.ts'
import type { CommitteeRecord } from '../../generated/ledger-state.ts'

export interface Staker {
  key: Uint8Array
  stake: number
}

/**
 * Deals shards in proportion to stake, by largest remainder, moving as few as possible. Stakers
 * whose share rounds to nothing are left out.
 */
export function dealShards(
  shardCount: number,
  stakers: readonly Staker[],
  previous: readonly CommitteeRecord.Member[],
): CommitteeRecord.Member[] {
  const totalStake = stakers.reduce((total, { stake }) => total + BigInt(stake), 0n)
  const heldBefore = new Map(previous.map(({ key, shards }) => [toHex(key), shards]))
  const hands = stakers
    .toSorted((a, b) => compareBytes(a.key, b.key))
    .map((staker) => {
      const claim = BigInt(staker.stake) * BigInt(shardCount)
      const held = heldBefore.get(toHex(staker.key)) ?? []
      return { ...staker, held, quota: Number(claim / totalStake), remainder: claim % totalStake }
    })

  const spare = shardCount - sum(hands.map(({ quota }) => quota))
  const wouldKeepOne = ({ held, quota }: (typeof hands)[number]): number => Number(held.length > quota)
  const firstInLine = hands.toSorted(
    (a, b) => Number(b.remainder - a.remainder) || wouldKeepOne(b) - wouldKeepOne(a),
  )
  for (const hand of firstInLine.slice(0, spare)) hand.quota++

  const kept = new Set(hands.flatMap(({ held, quota }) => held.slice(0, quota)))
  const free = range(shardCount).filter((shard) => !kept.has(shard))
  return hands
    .filter(({ quota }) => quota > 0)
    .map(({ key, stake, held, quota }) => {
      const shards = [...held.slice(0, quota), ...free.splice(0, Math.max(0, quota - held.length))]
      return { key, stake, shards: shards.sort((a, b) => a - b) }
    })
}
