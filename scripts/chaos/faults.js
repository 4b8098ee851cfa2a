// Every fault, from its start to its end. `strike` gets the run, with the `victim`, its own `dice`, `hold()`
// for as long as the fault should last, and `describe(text)` for the journal.
//
// - `victim` says whom it picks: a storage peer that `fails`, a `leaver`, a `client`, or `anyone`.
// - One that `harms` destroys data or lies, and counts against the bounds until that is mended.
// - Two of one `family` never strike together, and one with `onlyWith` has no others beside it.
import { MISBEHAVIOURS } from '../../dist/devnet/faults/fault.js'
import { MOMENTS } from '../../test/power/moments.js'
import { endEpoch, join, leave } from './membership.js'

const MAX_SKEW_MS = 6 * 60 * 60 * 1000

async function cutPower({ cluster, checker }, victims) {
  await Promise.all(victims.map((victim) => victim.kill()))
  for (const victim of victims) victim.loseUnsynced()
  async function inspect(victim) {
    const [damaged] = await victim.askBeforeStart('damagedPieces')
    checker.ensure(damaged === undefined, `A power cut damaged the piece ${damaged} at ${victim.name}`)
  }
  for (const group of [cluster.peers, cluster.clients]) {
    const due = victims.filter((victim) => group.includes(victim))
    await Promise.all(due.map((victim) => cluster.restart(victim, () => inspect(victim))))
  }
}

async function imposing({ victim, hold, describe }, condition, value) {
  describe(value)
  await victim.impose({ [condition]: value })
  await hold()
  await victim.impose({ [condition]: undefined })
}

async function dividing({ cluster, hold, describe }, side) {
  describe(side.map(({ name }) => name).join(' '))
  await cluster.divide([side, cluster.all.filter((remote) => !side.includes(remote))])
  await hold()
  await cluster.divide([])
}

const lying = (behaviour) => ({
  victim: 'fails',
  harms: true,
  async strike({ victim, hold }) {
    victim.isLying = victim.hasLied = true
    await victim.ask('misbehave', behaviour)
    await hold()
    await victim.ask('misbehave', 'honest')
  },
})

export const FAULTS = {
  kill: {
    victim: 'fails',
    async strike({ cluster, victim, hold }) {
      await victim.kill()
      await hold()
      await cluster.restart(victim)
    },
  },

  // Just after the victim has made a promise, if it makes one of that kind in time.
  'power-cut': {
    victim: 'fails',
    async strike(run) {
      const moment = run.dice.pick(MOMENTS)
      const came = await Promise.race([run.victim.dieAfter(moment).then(() => true), run.hold()])
      run.describe(came ? `after a ${moment}` : 'at no named moment')
      await cutPower(run, [run.victim])
    },
  },

  'client-power-cut': { victim: 'client', strike: (run) => cutPower(run, [run.victim]) },

  blackout: {
    onlyWith: ['blackout', 'epoch', 'skew'],
    family: 'reach',
    strike: (run) => cutPower(run, run.cluster.all),
  },

  pause: {
    victim: 'fails',
    async strike({ victim, hold }) {
      victim.signal('SIGSTOP')
      await hold()
      victim.signal('SIGCONT')
    },
  },

  isolate: { victim: 'fails', family: 'reach', strike: (run) => dividing(run, [run.victim]) },

  // Into halves with a client each. Neither has a quorum, so nothing need progress, but safety must hold.
  split: {
    family: 'reach',
    strike(run) {
      const { peers, clients } = run.cluster
      return dividing(run, [...run.dice.shuffled(peers).slice(peers.length / 2), clients[0]])
    },
  },

  wipe: {
    victim: 'fails',
    harms: true,
    async strike({ cluster, victim }) {
      await victim.kill()
      await cluster.restart(victim, () => victim.askBeforeStart('wipe'))
    },
  },

  rot: {
    victim: 'fails',
    harms: true,
    async strike({ victim, dice, hold, describe }) {
      const damage = { fraction: dice.between(1, 10) / 10, how: dice.pick(['flip', 'delete']) }
      describe(`${damage.how} ${await victim.ask('damage', damage, String(dice.between(0, 2 ** 30)))} pieces`)
      await hold()
    },
  },

  'full-disk': { victim: 'fails', strike: (run) => imposing(run, 'fullness', 'announced') },
  'full-quota': { victim: 'fails', strike: (run) => imposing(run, 'fullness', 'sudden') },
  skew: {
    victim: 'anyone',
    strike: (run) => imposing(run, 'skewMs', run.dice.between(-MAX_SKEW_MS, MAX_SKEW_MS)),
  },

  epoch: { family: 'membership', strike: endEpoch },
  join: { family: 'membership', fits: ({ peers, founders }) => peers.length <= founders, strike: join },
  leave: {
    victim: 'leaver',
    family: 'membership',
    fits: ({ peers, founders }) => peers.length > founders,
    strike: (run) => leave(run, run.victim),
  },

  ...Object.fromEntries(MISBEHAVIOURS.filter((name) => name !== 'honest').map((name) => [name, lying(name)])),
}
