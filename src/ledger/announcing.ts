import { RateLimit } from '../base/rate.ts'
import type { Parts } from './parts.ts'
import { announce } from './protocol.ts'

/** About a tenth of the slowest line. */
const NOTICES_PER_SECOND = 128
const BURST = 512
/** However few the neighbours, a busy chain is announced only four times a second. */
const LEAST_COST = NOTICES_PER_SECOND / 4

/** A member tells its other neighbours of its height, and they fetch each block once, from whom they like. */
export function keepAnnouncing({ chain, network, tasks }: Parts): void {
  const budget = new RateLimit(NOTICES_PER_SECOND, BURST)
  /** The committee that made the first block not yet announced. */
  let { committee, height } = chain
  tasks.spawn('announcing blocks', async (signal) => {
    for (;;) {
      await chain.updates.until(() => chain.height > height, signal)
      const isMember = [committee, chain.committee].some((one) => one.indexOf(network.self) !== undefined)
      const followers = isMember
        ? network.neighbours().filter((peer) => committee.indexOf(peer) === undefined)
        : []
      committee = chain.committee
      height = chain.height
      for (const peer of followers)
        network.notify(peer, announce, { height, announces: true, checkpointHeight: 0 })
      if (followers.length > 0) await budget.take(Math.max(followers.length, LEAST_COST), signal)
    }
  })
}
