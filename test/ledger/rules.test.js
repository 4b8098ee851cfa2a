import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { u64 } from '../../src/base/bytes.ts'
import { range, sum } from '../../src/base/lists.ts'
import { registerBlob } from '../../src/blobs/ledger/storing.ts'
import { hash } from '../../src/crypto/hash.ts'
import {
  LIFETIME_BLOCKS,
  parseTransaction,
  receipts,
  signTransaction,
} from '../../src/ledger/chain/transactions.ts'
import { openAccount, stake, transfer, unstake } from '../../src/ledger/rules/accounts.ts'
import { CURRENT } from '../../src/ledger/rules/committee.ts'
import { endPhase } from '../../src/ledger/rules/epochs.ts'
import { treasury } from '../../src/ledger/rules/payments.ts'
import { deregister, register } from '../../src/ledger/rules/registry.ts'
import { dealShards } from '../../src/ledger/rules/shards.ts'
import { RulesBench } from './rules-bench.js'

const blob = (seed, endEpoch, size = 300_000) => ({ root: hash(u64(seed)), size, endEpoch })

describe('transactions', () => {
  it('run once: a replay is refused while its receipt lasts, and has expired by then', () => {
    const bench = new RulesBench()
    const [sender, recipient] = bench.signers
    const payment = bench.sign(sender, transfer, { to: recipient.publicKey, amount: 1 })
    expect(() => bench.block(payment, payment)).toThrow(/replayed/)
    expect(bench.block(payment)).toEqual([''])
    for (let block = 0; block < LIFETIME_BLOCKS; block++) {
      expect(() => bench.block(payment)).toThrow(/replayed or expired/)
      bench.block()
    }
    expect(receipts.get(bench.state, payment.id)).toBeUndefined()
    expect(() => bench.block(payment)).toThrow(/replayed or expired/)
    expect(bench.account(recipient).balance).toBe(5001)
  })

  it('cannot be padded, nor hold groups whose decoding would depend on the stack', () => {
    const bench = new RulesBench()
    const [sender] = bench.signers
    const { bytes } = bench.sign(sender, stake, { amount: 1 })
    expect(() => parseTransaction(Uint8Array.of(...bytes, 0x78, 0))).toThrow(/padded/)
    const withGroup = { type: stake.name, payload: Uint8Array.of(0x08, 1, 0x7b, 0x7c) }
    expect(() => bench.block(signTransaction(sender, [withGroup], 0))).toThrow(/Malformed/)
  })

  it('hold on one network only', () => {
    const [home, other] = [new RulesBench(), new RulesBench({ pricePerMib: 2 })]
    expect(() => other.block(home.sign(home.signers[0], stake, { amount: 1 }))).toThrow(/signature is false/)
  })
})

describe('credits', () => {
  it('a starter allowance is granted once, for work, and only buys storage', () => {
    const bench = new RulesBench()
    const newcomer = bench.signers[4]
    expect(bench.call(newcomer, registerBlob, blob(0, 1))).toBe('NO_CREDIT')
    bench.call(newcomer, openAccount, { nonce: 0 })
    expect(bench.call(newcomer, transfer, { to: bench.signers[0].publicKey, amount: 1 })).toBe('NO_CREDIT')
    expect(bench.call(newcomer, stake, { amount: 1 })).toBe('NO_CREDIT')
    expect(bench.call(newcomer, registerBlob, blob(0, 10))).toBe('')
    bench.call(newcomer, openAccount, { nonce: 0 })
    expect(bench.account(newcomer)).toMatchObject({ allowance: 10, balance: 0 })

    const hard = new RulesBench({ workBits: 30 })
    expect(() => hard.call(hard.signers[4], openAccount, { nonce: 0 })).toThrow(/work is false/)
    expect(() => hard.call(hard.signers[0], register, { epoch: 0, nonce: 0 })).toThrow(/work is false/)
  })

  it('members that pass are paid; one that fails loses stake, and after three failures its shards', () => {
    const bench = new RulesBench({ starterAllowance: 0, pricePerMib: 400 })
    const [payer, keeper, , failer] = bench.signers
    bench.call(payer, registerBlob, blob(0, 2))
    bench.nextEpoch({ failing: [failer] })
    expect(bench.account(keeper)).toMatchObject({ balance: 5100, stake: 1000 })
    expect(bench.account(failer)).toMatchObject({ balance: 5000, stake: 900 })
    bench.nextEpoch({ failing: [failer] })
    expect(bench.members).toContain(failer)
    bench.nextEpoch({ failing: [failer] })
    expect(bench.members).not.toContain(failer)
    expect(bench.account(keeper).balance).toBe(5200)
  })

  it('nobody is penalised for a challenge that no quorum passed', () => {
    const bench = new RulesBench()
    bench.nextEpoch({ failing: bench.signers.slice(0, 2) })
    expect(bench.members.map((member) => bench.account(member).stake)).toEqual([1000, 1000, 1000, 1000])
  })

  it('unstaked credits and a deposit come back two epochs later', () => {
    const bench = new RulesBench({ deposit: 300 })
    const [founder, , , , newcomer] = bench.signers
    expect(bench.call(newcomer, register, { epoch: 0 })).toBe('NO_CREDIT')
    bench.call(founder, transfer, { to: newcomer.publicKey, amount: 300 })
    expect(bench.call(newcomer, register, { epoch: 0 })).toBe('')
    bench.call(newcomer, deregister, null)
    bench.call(founder, unstake, { amount: 100 })
    bench.nextEpoch()
    expect([founder, newcomer].map((signer) => bench.account(signer).balance)).toEqual([4700, 0])
    bench.nextEpoch()
    expect([founder, newcomer].map((signer) => bench.account(signer).balance)).toEqual([4800, 300])
  })

  it('a peer that has left comes back only in the next epoch', () => {
    const bench = new RulesBench({ deposit: 300 })
    const [founder, , , , newcomer] = bench.signers
    bench.call(founder, transfer, { to: newcomer.publicKey, amount: 900 })
    bench.call(newcomer, register, { epoch: 0 })
    bench.call(newcomer, deregister, null)
    expect(bench.call(newcomer, register, { epoch: 0 })).toBe('WRONG_EPOCH')
    bench.nextEpoch()
    expect(bench.call(newcomer, register, { epoch: 1 })).toBe('')
  })

  it('are conserved, whatever anyone does', () => {
    const who = fc.nat(5)
    const amount = fc.oneof(fc.nat(3000), fc.constant(2 ** 53 - 1))
    const steps = fc.oneof(
      fc.tuple(who, who, amount).map(
        ([from, to, amount]) =>
          (b) =>
            b.call(b.signers[from], transfer, { to: b.signers[to].publicKey, amount }),
      ),
      fc.tuple(who, fc.constantFrom(stake, unstake), amount).map(
        ([at, type, amount]) =>
          (b) =>
            b.call(b.signers[at], type, { amount }),
      ),
      fc.tuple(who, fc.constantFrom(openAccount, register, deregister)).map(
        ([at, type]) =>
          (b) =>
            b.call(b.signers[at], type, { epoch: b.epoch.number }),
      ),
      fc.tuple(who, fc.nat(2), fc.nat(4)).map(
        ([at, seed, epochs]) =>
          (b) =>
            b.call(b.signers[at], registerBlob, blob(seed, b.epoch.number + epochs)),
      ),
      fc
        .uniqueArray(who, { maxLength: 2 })
        .map((failing) => (b) => b.nextEpoch({ failing: failing.map((at) => b.signers[at]) })),
    )
    const property = fc.property(fc.array(steps, { maxLength: 40, size: 'max' }), (script) => {
      const bench = new RulesBench({ deposit: 50, pricePerMib: 7 })
      const check = () => {
        const accounts = bench.signers.map((signer) => bench.account(signer))
        const { escrow, burnt } = treasury.getOrBlank(bench.state, CURRENT)
        const held = accounts.flatMap(({ balance, stake, unstaking, deposit }) => [
          balance,
          stake,
          unstaking,
          deposit,
        ])
        expect(sum([...held, escrow, burnt])).toBe(4 * 6050)
      }
      for (const step of [...script, ...range(4).fill((b) => b.nextEpoch())]) check(step(bench))
      expect(treasury.getOrBlank(bench.state, CURRENT)).toMatchObject({ escrow: 0, due: 0 })
    })
    fc.assert(property, { numRuns: 40 })
  })
})

describe('epochs', () => {
  it('a phase ends with a quorum of members, each counted once', () => {
    const bench = new RulesBench()
    const [first, second, third, , stranger] = bench.signers
    bench.endPhase([first, first, second])
    expect(bench.call(stranger, endPhase, { epoch: 0, phase: 'OPEN' })).toBe('UNAUTHORIZED')
    expect(bench.epoch.phase).toBe('OPEN')
    bench.endPhase([third])
    expect(bench.epoch.phase).toBe('CLOSING')
    expect(() =>
      bench.call(first, endPhase, { epoch: 0, phase: 'CLOSING', proof: new Uint8Array(80) }),
    ).toThrow(/coin/)
  })

  it('one wrong clock does not set the time, and an absent staker gets no shards', () => {
    const bench = new RulesBench()
    bench.nextEpoch({ absent: [bench.signers[3]], timeOf: (at) => (at === 0 ? 10 ** 15 : 5000 + at) })
    expect(bench.epoch.startedAt).toBe(5003)
    expect(bench.members).toEqual(bench.signers.slice(0, 3))
  })

  it('shards follow stake to within one, and no more move than must', () => {
    const stakes = fc.array(fc.integer({ min: 1, max: 10 ** 12 }), { minLength: 1, maxLength: 20 })
    const stakers = (amounts) => amounts.map((stake, at) => ({ key: hash(u64(at)), stake }))
    const property = fc.property(
      fc.integer({ min: 4, max: 200 }),
      stakes,
      stakes,
      (shards, before, after) => {
        const old = dealShards(shards, stakers(before), [])
        const dealt = dealShards(shards, stakers(after), old)
        expect(dealt.flatMap((member) => member.shards).sort((a, b) => a - b)).toEqual(range(shards))
        for (const member of dealt) {
          const held = old.find(({ key }) => Buffer.compare(key, member.key) === 0)?.shards ?? []
          expect(Math.abs(member.shards.length - (shards * member.stake) / sum(after))).toBeLessThanOrEqual(1)
          expect(member.shards.filter((shard) => held.includes(shard))).toHaveLength(
            Math.min(held.length, member.shards.length),
          )
        }
      },
    )
    fc.assert(property)
  })
})
