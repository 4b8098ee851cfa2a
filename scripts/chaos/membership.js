// Changes of who the storage peers are. Each goes on through whatever faults rage beside it.
import { FOUNDER_STAKE } from '../../dist/peer/founding.js'

/** A little more than a founder's, so that it wins a shard. */
const NEWCOMER_STAKE = 1.1 * FOUNDER_STAKE

/** Resolves once the next committee has taken over. */
export async function endEpoch({ cluster, checker }) {
  let ending
  await checker.until('the epoch ends', async () => {
    const { epoch } = (await cluster.view()) ?? {}
    ending ??= epoch?.number
    if (epoch?.number > ending && epoch.phase === 'open') return []
    // A peer that has restarted has forgotten the last call.
    await cluster.askEach(cluster.peers, 'hurry', ending)
    return [`epoch ${epoch?.number} is in its ${epoch?.phase} phase`]
  })
}

export async function join(run) {
  const { cluster, checker } = run
  const newcomer = await cluster.newcomer()
  await newcomer.spawn()
  await checker.until('a newcomer starts', async () => void (await newcomer.start(cluster.contacts)))
  await newcomer.ask('registered')
  await checker.until('a newcomer is funded', () =>
    cluster.banker.ask('transfer', newcomer.identity.id, NEWCOMER_STAKE),
  )
  cluster.peers.push(newcomer)
  await checker.until('a newcomer stakes', () => newcomer.ask('stakeUpTo', NEWCOMER_STAKE))
  await endEpoch(run)
}

/** The leaver is stopped for good as soon as it says that it may be. */
export async function leave(run, leaver) {
  const { cluster, checker } = run
  await checker.until(`the ledger shows that ${leaver.name} leaves`, () => leaver.ask('leave'))
  await endEpoch(run)
  await checker.until(`${leaver.name} has handed everything over`, async () => {
    await cluster.askEach(cluster.peers, 'settle')
    return (await leaver.ask('info')).handover.waitingFor
  })
  cluster.peers = cluster.peers.filter((peer) => peer !== leaver)
  await leaver.kill()
}
