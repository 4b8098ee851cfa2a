import { fromHex, toHex } from '../../base/bytes.ts'
import { decode } from '../../base/codec.ts'
import { ensure, hasCode, HoldfastError, present } from '../../base/errors.ts'
import { openingTerm, termAfterBlock } from '../../consensus/terms.ts'
import type { Verifier } from '../../crypto/signatures.ts'
import { Term } from '../../generated/consensus.ts'
import { Keys } from '../../generated/ledger-state.ts'
import type { Call, Genesis } from '../../generated/ledger.ts'
import type { BlockContext, CallContext, CallType, LedgerModule } from '../module.ts'
import { openAccount, stake, transfer, unstake } from '../rules/accounts.ts'
import { type Committee, committeeOf, CURRENT, currentEpoch } from '../rules/committee.ts'
import { advancePhase, endPhase, stand } from '../rules/epochs.ts'
import { writeFirstState } from '../rules/genesis.ts'
import { deregister, register } from '../rules/registry.ts'
import { Draft, type State, Table } from '../state.ts'
import type { Contents } from './blocks.ts'
import { isSigned, isTimely, LIFETIME_BLOCKS, receipts, type Transaction } from './transactions.ts'

export const terms = new Table('term', Term)
const receiptsByHeight = new Table('receipt.height', Keys)

const OWN_CALLS = [openAccount, transfer, stake, unstake, register, deregister, endPhase, stand]

/** How blocks change the state: the ledger's own rules, and those of the services' modules. */
export class Rulebook {
  readonly genesis: Genesis
  readonly verifier: Verifier
  readonly #modules: readonly LedgerModule[]
  readonly #types: ReadonlyMap<string, CallType<unknown>>

  constructor(genesis: Genesis, verifier: Verifier, modules: readonly LedgerModule[]) {
    this.genesis = genesis
    this.verifier = verifier
    this.#modules = modules
    this.#types = new Map(
      [...OWN_CALLS, ...modules.flatMap(({ calls }) => calls)].map((type) => [type.name, type]),
    )
  }

  firstState(): Draft {
    const state = new Draft(new Map())
    writeFirstState(state, this.genesis, this.verifier.networkId)
    openTerm(state, 0)
    return state
  }

  /** Throws unless the transaction's signature and every proof in it hold. */
  verify(state: State, transaction: Transaction): void {
    ensure(isSigned(this.verifier, transaction), 'UNAUTHORIZED', "A transaction's signature is false")
    for (const call of transaction.calls) this.#verifyCall(state, transaction.sender, call)
  }

  /** Gives the error, if any, with which each of these calls would fail in the next block. */
  tryOut(
    base: State,
    height: number,
    sender: Uint8Array,
    calls: readonly Call[],
  ): (HoldfastError | undefined)[] {
    const context = { state: new Draft(base), height, sender, genesis: this.genesis }
    return calls.map((call) =>
      failureOf(call, () => {
        this.#verifyCall(base, sender, call)
        this.#applyCall(context, call)
      }),
    )
  }

  /** The changes of a block whose tickets and transactions are verified. Throws if it breaks a rule. */
  applyBlock(base: State, committee: Committee, height: number, round: number, contents: Contents): Draft {
    const state = new Draft(base)
    const context = { state, height, genesis: this.genesis }
    const election = {
      chain: this.verifier.networkId,
      voters: committee,
      term: present(terms.get(state, CURRENT)),
    }
    terms.set(state, CURRENT, termAfterBlock(election, round, contents.tickets))
    this.#applyTransactions(context, contents.transactions)
    for (const module of this.#modules) module.endBlock?.(context)
    advancePhase(context, committee, this.#modules)
    if (currentEpoch(state).number !== committee.epoch) openTerm(state, election.term.number + 1)
    return state
  }

  #applyTransactions(context: BlockContext, transactions: readonly Transaction[]): void {
    const { state, height } = context
    for (const transaction of transactions) {
      ensure(
        isTimely(state, transaction, height),
        'INVALID_INPUT',
        'A block holds a replayed or expired transaction',
      )
      const { sender, calls } = transaction
      const errors = calls.map((call) => failureOf(call, () => this.#applyCall({ ...context, sender }, call)))
      // Codes alone: the wording of an error is no part of consensus.
      receipts.set(state, transaction.id, { height, outcomes: errors.map((error) => error?.code ?? '') })
    }
    receiptsByHeight.set(state, height, { all: transactions.map(({ id }) => fromHex(id)) })
    for (const id of receiptsByHeight.getOrBlank(state, height - LIFETIME_BLOCKS).all)
      receipts.delete(state, toHex(id))
    if (height > LIFETIME_BLOCKS) receiptsByHeight.delete(state, height - LIFETIME_BLOCKS)
  }

  #verifyCall(state: State, sender: Uint8Array, call: Call): void {
    const { type, payload } = this.#parse(call)
    type.verify?.(payload, { state, sender, genesis: this.genesis, verifier: this.verifier })
  }

  #applyCall(context: CallContext, call: Call): void {
    const { type, payload } = this.#parse(call)
    context.state.atomically((state) => type.apply(payload, { ...context, state }))
  }

  #parse(call: Call): { type: CallType<unknown>; payload: unknown } {
    const type = this.#types.get(call.type)
    ensure(type !== undefined, 'INVALID_INPUT', 'A transaction makes an unknown call')
    return { type, payload: decode(type.payload, call.payload, type.name) }
  }
}

function failureOf(call: Call, attempt: () => void): HoldfastError | undefined {
  try {
    attempt()
    return undefined
  } catch (cause) {
    // Our own disk's fault is not the call's outcome.
    if (hasCode(cause, 'DAMAGED')) throw cause
    return cause instanceof HoldfastError
      ? cause
      : new HoldfastError('INTERNAL', `${call.type} failed`, { cause })
  }
}

function openTerm(state: Draft, number: number): void {
  const committee = committeeOf(state, currentEpoch(state).number)
  terms.set(state, CURRENT, openingTerm(number, committee, committee.record.beacon))
}
