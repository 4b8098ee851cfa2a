import { NO_BYTES, u64 } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { CONFIRMATION, confirmation, passChallenge } from '../../src/blobs/ledger/challenges.ts'
import { blobsModule } from '../../src/blobs/ledger/module.ts'
import { drawTicket, hasBid } from '../../src/consensus/terms.ts'
import { hash } from '../../src/crypto/hash.ts'
import { keyPairFromSeed } from '../../src/crypto/keys.ts'
import { Signer } from '../../src/crypto/signatures.ts'
import { Endorsements } from '../../src/generated/consensus.ts'
import { Rulebook, terms } from '../../src/ledger/chain/rulebook.ts'
import { receipts, signTransaction } from '../../src/ledger/chain/transactions.ts'
import { accountOf } from '../../src/ledger/rules/accounts.ts'
import { committeeOf, CURRENT, currentEpoch } from '../../src/ledger/rules/committee.ts'
import { COIN_PURPOSE, coinInput, endPhase, stand } from '../../src/ledger/rules/epochs.ts'
import { decodeGenesis, encodeGenesis, networkIdOf } from '../../src/ledger/rules/genesis.ts'
import { register } from '../../src/ledger/rules/registry.ts'
import { callOf } from '../../src/ledger/submitter.ts'

/** The ledger's rules on a state in memory: four founders, two strangers, and no network. */
export class RulesBench {
  height = 0

  constructor(rules = {}) {
    const keys = range(6).map((seed) => keyPairFromSeed(hash(u64(seed))))
    const founders = keys
      .slice(0, 4)
      .map(({ publicKey }) => ({ key: publicKey, stake: 1000, balance: 5000, stores: true }))
    const bytes = encodeGenesis(founders, { shards: 4, workBits: 0, starterAllowance: 20, ...rules }, 0)
    this.signers = keys.map((pair) => new Signer(pair, networkIdOf(bytes)))
    this.genesis = decodeGenesis(bytes)
    this.rulebook = new Rulebook(this.genesis, this.signers[0], [blobsModule])
    this.state = this.rulebook.firstState().changes
  }

  get epoch() {
    return currentEpoch(this.state)
  }

  get committee() {
    return committeeOf(this.state, this.epoch.number)
  }

  get members() {
    return this.signers.filter(({ publicKey }) => this.committee.indexOf(publicKey) !== undefined)
  }

  account(signer) {
    return accountOf(this.state, signer.publicKey)
  }

  sign(signer, type, payload) {
    return signTransaction(signer, [callOf(type, payload)], this.height)
  }

  /** Returns the outcome of each transaction's call: an error code, or ''. */
  block(...transactions) {
    const { committee, state } = this
    for (const transaction of transactions) this.rulebook.verify(state, transaction)
    const election = { chain: this.signers[0].networkId, voters: committee, term: terms.get(state, CURRENT) }
    const bidders = election.term.blocksLeft === 1 ? this.members : []
    const tickets = bidders
      .map((signer) => drawTicket(signer, committee.indexOf(signer.publicKey), election))
      .filter(({ member }) => !hasBid(election.term, member))
    const draft = this.rulebook.applyBlock(state, committee, this.height + 1, 0, { tickets, transactions })
    this.height++
    for (const [key, value] of draft.changes) value === undefined ? state.delete(key) : state.set(key, value)
    return transactions.map(({ id }) => receipts.get(state, id).outcomes[0])
  }

  call(signer, type, payload) {
    return this.block(this.sign(signer, type, payload))[0]
  }

  endorsed(purpose, message, by = this.members) {
    const all = by.map((signer) => ({
      member: this.committee.indexOf(signer.publicKey),
      signature: signer.sign(purpose, message),
    }))
    return Endorsements.encode({ all })
  }

  endPhase(by = this.members, timeOf = () => 0) {
    const { number: epoch, phase } = this.epoch
    const proofOf = (signer) =>
      phase === 'CLOSING' ? signer.draw(COIN_PURPOSE, coinInput(this.committee)).proof : NO_BYTES
    this.block(
      ...by.map((signer, at) =>
        this.sign(signer, endPhase, { epoch, phase, time: timeOf(at), proof: proofOf(signer) }),
      ),
    )
  }

  untilChallenge() {
    while (this.epoch.phase !== 'CHALLENGE') this.endPhase()
  }

  nextEpoch({ failing = [], absent = [], timeOf } = {}) {
    this.untilChallenge()
    const epoch = this.epoch.number
    const present = this.signers.filter(
      (signer) => !absent.includes(signer) && this.account(signer).stake > 0,
    )
    const pass = (signer) => ({
      epoch,
      confirmations: this.endorsed(CONFIRMATION, confirmation(epoch, signer.publicKey)),
    })
    this.block(
      ...present.flatMap((signer) => [
        this.sign(signer, register, { epoch, addresses: [] }),
        this.sign(signer, stand, { epoch }),
      ]),
      ...this.members
        .filter((signer) => !failing.includes(signer))
        .map((signer) => this.sign(signer, passChallenge, pass(signer))),
    )
    this.endPhase(this.members, timeOf)
  }
}
