import { afterAll, afterEach, beforeAll, expect, it } from 'vitest'
import { KiB } from '../../src/base/bytes.ts'
import { RawBytes } from '../../src/base/codec.ts'
import { range } from '../../src/base/lists.ts'
import { Block } from '../../src/generated/ledger.ts'
import { parseBody } from '../../src/ledger/chain/blocks.ts'
import { terms } from '../../src/ledger/chain/rulebook.ts'
import { signTransaction } from '../../src/ledger/chain/transactions.ts'
import { CURRENT } from '../../src/ledger/rules/committee.ts'
import { Draft } from '../../src/ledger/state.ts'
import { protocolId } from '../../src/net/method.ts'
import { LEDGER_MODULES } from '../../src/peer/services/all.ts'
import { frame } from '../net/support.js'
import { expectBelongings, storeBelongings } from '../support/belongings.js'
import { scratchFolder } from '../support/cleanup.js'
import { Arena } from './arena.js'
import { Mutator } from './mutator.js'
import { EFFORT, isCoded, SEED, shown, withinMemory } from './support.js'

const AT_ONCE = 24
const PATIENCE_MS = 400

const arena = new Arena()
const mutator = new Mutator(SEED)
const { pick, chance } = mutator.random
const calls = []
let belongings

beforeAll(() => arena.start())
afterAll(() => arena.stop())
afterEach(() => expect([...new Set(arena.faults.splice(0))]).toEqual([]))

const honestPeer = () => arena.net.at(pick([1, 2, 3]))

function noteCalls({ chain }) {
  chain.updates.listen(() => {
    const block = chain.block(chain.height)
    for (const { sender, calls: made } of block ? parseBody(Block.decode(block).body).transactions : [])
      calls.push(...made.map((call) => ({ sender, call })))
  })
}

it('real use gives samples of the requests', async () => {
  const { net, owner } = arena
  noteCalls(net.at(1).running.ledger)
  belongings = await storeBelongings(owner, { scratch: scratchFolder(), epochs: 50 })
  for (const [name, id] of Object.entries(
    (await storeBelongings(net.peers[0], { scratch: scratchFolder(), seed: 'own' })).files,
  )) {
    await net.peers[0].extend(id, 1)
    await (name === 'encrypted' ? net.peers[0].delete(id) : net.peers[0].status(id))
  }
  await net.nextEpoch()
  await net.wipePeer(3)
  await net.settle()
  await expectBelongings(owner, belongings)
  const sampled = [...arena.methods.values()].filter(({ samples }) => samples.length > 0)
  expect(sampled.length).toBeGreaterThan(0.6 * arena.methods.size)
  arena.unleash()
})

it('every method refuses a mutant with a code, or serves it', async () => {
  const anySample = [...arena.methods.values()].flatMap(({ samples }) => samples)
  for (const [name, { method, samples }] of arena.methods) {
    const raw = { ...method, request: RawBytes, response: RawBytes }
    const ask = (mutant) =>
      (chance(0.7) ? arena.member : arena.stranger).running.network
        .call(honestPeer().key, raw, mutant, { timeoutMs: PATIENCE_MS })
        .catch((error) => isCoded(error) || arena.faults.push(`${name} with ${shown(mutant)}: ${error}`))
    for (let round = 0; round < EFFORT; round++) {
      const mutants = range(AT_ONCE)
        .map(() => pick(samples) ?? (chance(0.5) ? pick(anySample) : []))
        .map((sample) => mutator.message(method.request, sample, method.maxRequestBytes))
      await withinMemory(
        () => name,
        () => Promise.all(mutants.map(ask)),
      )
    }
  }
})

it('every topic survives mutants, and every protocol survives broken frames', async () => {
  const { network } = arena.member.running
  for (const { topic, samples } of arena.topics.values()) {
    for (let sent = 0; sent < 50 * EFFORT; sent++)
      network.gossip.publish(topic, mutator.bytes(pick(samples) ?? []))
  }
  for (let round = 0; round < EFFORT; round++) {
    for (const { method, samples } of arena.methods.values()) {
      const connection = await network.dialer.connect(honestPeer().key, AbortSignal.timeout(15_000))
      const stream = await connection.newStream(protocolId(method.protocol))
      const whole = frame(
        { kind: pick(['REQUEST', 'NOTICE']), id: 1, method: method.name },
        pick(samples)?.subarray(0, 999),
      )
      stream.send(mutator.bytes(whole))
      await stream.close({ signal: AbortSignal.timeout(15_000) }).catch(() => undefined)
      stream.abort(new Error('Done'))
    }
  }
  await expectBelongings(arena.owner, belongings)
})

it('no mutant of a ledger call fails inside, or leaves a state that later blocks choke on', () => {
  const { chain } = arena.net.at(1).running.ledger
  const { rulebook, committee } = chain
  const types = new Set([
    ...LEDGER_MODULES.flatMap((module) => module.calls.map(({ name }) => name)),
    ...calls.map(({ call }) => call.type),
  ])
  // These blocks have no tickets, so their term must not end.
  const endless = { ...chain.election.term, blocksLeft: 9 }
  let state = new Draft(chain.state)
  terms.set(state, CURRENT, endless)
  let height = chain.height
  let accepted = 0
  for (const type of range(EFFORT).flatMap(() => [...types])) {
    const own = calls.filter(({ call }) => call.type === type)
    const transactions = range(200).flatMap(() => {
      const { sender, call } = pick(own) ?? { ...pick(calls), sender: arena.member.key }
      const mutant = { type, payload: mutator.message(RawBytes, call.payload, 200 * KiB) }
      const [error] = rulebook.tryOut(state, height + 1, sender, [mutant])
      if (error?.code === 'INTERNAL')
        arena.faults.push(`${type} with ${shown(mutant.payload)}: ${error.cause?.stack ?? error.stack}`)
      const isTaken = error === undefined && !type.startsWith('epochs.')
      return isTaken ? [{ ...signTransaction(arena.member.running.signer, [mutant], height), sender }] : []
    })
    accepted += transactions.length
    state = rulebook.applyBlock(state, committee, ++height, 0, { tickets: [], transactions })
    terms.set(state, CURRENT, endless)
    for (const module of LEDGER_MODULES)
      module.endEpoch?.({ state: new Draft(state), height, genesis: rulebook.genesis })
  }
  expect(accepted).toBeGreaterThan(types.size)
})

it('a member that sends and answers nothing but mutants spoils no write and no read', async () => {
  const mutate = (codec, value) => codec.decode(mutator.message(codec, codec.encode(value)))
  arena.member.conduct.extra = {
    incoming: [async (method, request, _exchange, next) => mutate(method.response, await next(request))],
    outgoing: [(method, request, _exchange, next) => next(mutate(method.request, request))],
  }
  for (let round = 0; round < Math.ceil(EFFORT / 10); round++) {
    const more = await storeBelongings(arena.owner, { scratch: scratchFolder(), seed: `round ${round}` })
    await expectBelongings(arena.owner, more)
    await expectBelongings(arena.owner, belongings)
  }
})
