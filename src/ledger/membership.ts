import { NO_BYTES, toHex } from '../base/bytes.ts'
import { Changes } from '../base/changes.ts'
import { atMost, Scope } from '../base/signals.ts'
import { doWork } from '../crypto/work.ts'
import { Phase } from '../generated/ledger-state.ts'
import { withoutPeerId } from '../net/addresses.ts'
import type { Parts } from './parts.ts'
import { accountOf } from './rules/accounts.ts'
import { COIN_PURPOSE, coinInput, endPhase, isEnding, isStanding, stand } from './rules/epochs.ts'
import {
  deregister,
  isListable,
  isRegisteredIn,
  MAX_ADDRESSES,
  register,
  registrations,
  registrationWork,
  rolls,
} from './rules/registry.ts'
import { callOf, type Submitter } from './submitter.ts'

/** What a member must have done before it calls for the end of a phase. */
export type Duty = (signal: AbortSignal) => Promise<void>

/** A challenge ends after this many times `challengeMs`, even if no quorum has passed. */
export const CHALLENGE_DEADLINE_FACTOR = 10

/** A storage peer's upkeep on the ledger: it renews its registration, stands for the committee and moves epochs on. */
export class Membership {
  readonly #parts: Parts
  readonly #submitter: Submitter
  readonly #duties: { phase: Phase; duty: Duty }[] = []
  readonly #hurry = new Changes()
  readonly #news = new Changes()
  #addresses: string[]
  #wantsToLeave = false
  #hurriedEpoch = -1

  constructor(parts: Parts, submitter: Submitter) {
    this.#parts = parts
    this.#submitter = submitter
    this.#addresses = this.#readAddresses()
  }

  /** Whether the registry lists this peer for this epoch, at its present addresses. */
  get isRegistered(): boolean {
    const { chain, network } = this.#parts
    const listed = registrations.get(chain.state, toHex(network.self))?.addresses
    return (
      isRegisteredIn(chain.state, network.self, chain.epoch.number) &&
      listed?.join() === this.#addresses.join()
    )
  }

  /** Whether the registry shows that this peer has left. It then renews nothing. */
  get hasLeft(): boolean {
    const { chain, network } = this.#parts
    return registrations.get(chain.state, toHex(network.self))?.left === true
  }

  /** Whether the registry has this peer, for whatever epoch, as one that has not left. */
  get isListed(): boolean {
    const { chain, network } = this.#parts
    return registrations.get(chain.state, toHex(network.self))?.left === false
  }

  /** Whether it cannot register until another peer sends it credits. */
  get lacksDeposit(): boolean {
    const { chain, network } = this.#parts
    const { deposit, balance } = accountOf(chain.state, network.self)
    return deposit + balance < chain.rulebook.genesis.deposit
  }

  /** Leaves the registry and takes the stake back, as soon as the ledger takes the call. */
  leave(): void {
    this.#wantsToLeave = true
    this.#news.announce()
  }

  /** Undoes `leave`, but stakes nothing. */
  async rejoin(signal: AbortSignal): Promise<void> {
    this.#wantsToLeave = false
    await this.register(signal)
  }

  before(phase: Phase, duty: Duty): void {
    this.#duties.push({ phase, duty })
  }

  async fulfil(phase: Phase, signal: AbortSignal): Promise<void> {
    for (const { phase: its, duty } of this.#duties) if (its === phase) await duty(signal)
  }

  /** Calls for the end of the current epoch as if its time were up. It ends once a quorum does so. */
  hurry(): void {
    this.#hurriedEpoch = this.#parts.chain.epoch.number
    this.#hurry.announce()
  }

  start(): void {
    const { chain, network, tasks } = this.#parts
    const news = this.#news
    chain.updates.listen(() => news.announce())
    network.node.addEventListener('self:peer:update', () => {
      this.#addresses = this.#readAddresses()
      news.announce()
    })
    tasks.whenever(
      news,
      () => !this.isRegistered && !this.#wantsToLeave && !this.hasLeft,
      'registering',
      (signal) => this.register(signal),
    )
    tasks.whenever(
      news,
      () => this.#wantsToLeave && this.isListed,
      'leaving',
      (signal) => this.#submitter.submit(callOf(deregister, null), signal),
    )
    tasks.whenever(
      chain.updates,
      () => this.#shouldStand(),
      'standing',
      (signal) => this.#submitter.submit(callOf(stand, { epoch: chain.epoch.number }), signal),
    )
    tasks.whenever(
      chain.updates,
      () => this.#owesVoice(),
      'ending a phase',
      (signal) => duringPhase(this.#parts, signal, (inPhase) => this.#endPhase(inPhase)),
    )
  }

  #readAddresses(): string[] {
    const addresses = this.#parts.network.node
      .getMultiaddrs()
      .map((address) => withoutPeerId(address).toString())
    // One that the ledger refuses would keep this peer out of the registry with all its others.
    return addresses.filter(isListable).slice(0, MAX_ADDRESSES).sort()
  }

  async register(signal: AbortSignal): Promise<void> {
    const { chain, network } = this.#parts
    const { deposit, workBits } = chain.rulebook.genesis
    const epoch = chain.epoch.number
    const nonce =
      deposit > 0 ? 0 : await doWork(registrationWork(chain.state, epoch, network.self), workBits, signal)
    await this.#submitter.submit(callOf(register, { epoch, nonce, addresses: this.#addresses }), signal)
  }

  #shouldStand(): boolean {
    const { chain, network } = this.#parts
    return isEnding(chain.epoch) && this.#mayStand(network.self) && !isStanding(chain.state, network.self)
  }

  #mayStand(peer: Uint8Array): boolean {
    const { state, epoch } = this.#parts.chain
    return accountOf(state, peer).stake > 0 && isRegisteredIn(state, peer, epoch.number)
  }

  #owesVoice(): boolean {
    const { chain, network } = this.#parts
    const self = chain.committee.indexOf(network.self)
    return self !== undefined && !chain.epoch.voices.some(({ member }) => member === self)
  }

  async #endPhase(signal: AbortSignal): Promise<void> {
    const { chain, signer, clock } = this.#parts
    const { number: epoch, phase } = chain.epoch
    const { committee } = chain
    if (phase === Phase.OPEN) await this.#epochsTime(signal)
    if (phase === Phase.CHALLENGE) await this.#challengesTime(signal)
    await this.fulfil(phase, signal)
    // What the call vouches for, such as having stopped serving, must hold after a restart too.
    await chain.flush()
    const proof = phase === Phase.CLOSING ? signer.draw(COIN_PURPOSE, coinInput(committee)).proof : NO_BYTES
    await this.#submitter.submit(
      callOf(endPhase, { epoch, phase, time: Math.round(clock.now()), proof }),
      signal,
    )
  }

  async #epochsTime(signal: AbortSignal): Promise<void> {
    const { chain, clock } = this.#parts
    const { number, startedAt } = chain.epoch
    const isHurried = (): boolean => this.#hurriedEpoch === number
    // In steps, because the time of day may jump while a timer runs, as when a laptop sleeps.
    for (;;) {
      const left = startedAt + chain.rulebook.genesis.epochMs - clock.now()
      if (left <= 0 || isHurried()) return
      await atMost(Math.min(left, 60_000), signal, (limited) => this.#hurry.until(isHurried, limited))
    }
  }

  /** Waits for a quorum to pass, and then a while for the slow ones and for the stakers that have yet to stand. */
  async #challengesTime(signal: AbortSignal): Promise<void> {
    const { chain } = this.#parts
    const { committee, state } = chain
    const { challengeMs } = chain.rulebook.genesis
    const expected = [...rolls.all(state, committee.epoch), ...committee.members.map(({ key }) => key)]
    const stakers = expected.filter((key) => accountOf(state, key).stake > 0)
    const quorumPassed = (): boolean => committee.isQuorum(chain.epoch.passed)
    const allDone = (): boolean =>
      chain.epoch.passed.length === committee.members.length && stakers.every((key) => isStanding(state, key))
    await atMost((CHALLENGE_DEADLINE_FACTOR - 1) * challengeMs, signal, (limited) =>
      chain.updates.until(quorumPassed, limited),
    )
    await atMost(challengeMs, signal, (limited) => chain.updates.until(allDone, limited))
  }
}

/** Runs `work` until it is done or the current phase ends, which is no failure. */
export async function duringPhase(
  { chain }: Pick<Parts, 'chain'>,
  signal: AbortSignal,
  work: Duty,
): Promise<void> {
  const { number, phase } = chain.epoch
  const scope = new Scope([signal])
  const isOver = (): boolean => chain.epoch.number !== number || chain.epoch.phase !== phase
  const stopListening = chain.updates.listen(() => isOver() && scope.close())
  try {
    await work(scope.signal)
  } catch (error) {
    if (!isOver()) throw error
  } finally {
    stopListening()
    scope.close()
  }
}
