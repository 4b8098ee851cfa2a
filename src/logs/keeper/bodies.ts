// The log-chain subnet: members that check a proposed body, keep it, and sign a receipt for it.
import { equalBytes, toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import type { Voters } from '../../consensus/voters.ts'
import type { Deposit, Header, Listing, Proposed } from '../../generated/log.ts'
import { type Block, blockIdOf, ensureBodyOf, entriesOf, recordsTree } from '../chain/blocks.ts'
import { bodyHeld } from '../chain/receipts.ts'
import { PatientExperience } from '../patience.ts'
import { deposit } from '../protocol.ts'
import { bytesOf } from '../records/bundles.ts'
import { notesOn, type Rules } from '../records/transactions.ts'
import type { LogSource } from '../source.ts'
import { gatherReceipts } from './canvassing.ts'
import { bodyKey } from './keys.ts'
import { Shelving } from './shelving.ts'

const PATIENCE_MS = 200
/** A proposer needs one, unless it has to try again. */
const DEPOSITS_PER_ROUND = 3

/** Whether the record exists is for the voters to say, and the reason's words are no part of consensus. */
function gistOf(note: Listing.Note | undefined): string {
  if (note === undefined) return ''
  return `${note.command} ${toHex(note.recordId)} ${note.code === 'NOT_FOUND' ? '' : note.code}`
}

/** Runs the whole verification function, but on the signatures only of what is refused for them. */
async function ensureTrueToBody(
  rules: Rules,
  block: Block,
  transactions: Uint8Array[],
  signal: AbortSignal,
): Promise<void> {
  const { header, listing } = block
  ensure(header.count === transactions.length, 'INVALID_INPUT', "The body is not the header's")
  ensureBodyOf(block, transactions)
  const entries = entriesOf(listing)
  const ids = entries.map(({ id }) => id)
  const checksSignature = (index: number): boolean => entries[index]?.note?.code === 'UNAUTHORIZED'
  const due = await notesOn(rules, transactions, { ids, checksSignature }, signal)
  ensure(
    entries.every(({ index, note }) => gistOf(due[index]) === gistOf(note)),
    'INVALID_INPUT',
    'The listing misstates a transaction',
  )
  ensure(
    header.bodyBytes === bytesOf(transactions) && equalBytes(header.recordsRoot, recordsTree(entries).root),
    'INVALID_INPUT',
    'The header misstates the body',
  )
}

export class Bodies {
  /** By `bodyKey`. */
  readonly held: Shelving
  readonly #source: LogSource
  readonly #experience = new PatientExperience(PATIENCE_MS)
  #deposits: { height: number; round: number; key: string }[] = []

  constructor(source: LogSource) {
    this.held = new Shelving(source.context.pieces, `${source.key}/bodies`)
    this.#source = source
  }

  /** As a holder: resolves to a receipt once the body is on disk. */
  async take(block: Block, transactions: Uint8Array[], proposer: Uint8Array): Promise<Uint8Array> {
    const { ledger, signer, tasks } = this.#source.context
    const { height, round } = block.header
    const key = bodyKey(height, block.id)
    const earlier = this.#deposits.filter((left) => left.height === height && left.round === round)
    ensure(earlier.length < DEPOSITS_PER_ROUND, 'BUSY', 'This proposer has left too many bodies here')
    this.#deposits.push({ height, round, key })
    if (!equalBytes(proposer, signer.publicKey))
      await ensureTrueToBody(await this.#source.rules(), block, transactions, tasks.signal)
    await ledger.flush()
    await this.held.put(key, transactions)
    const { purpose, message } = bodyHeld(block.id)
    return signer.sign(purpose, message)
  }

  /** As the proposer: resolves to the receipts of the holders, or of those that stand in for them. */
  leave(voters: Voters, header: Header, request: Deposit, signal: AbortSignal): Promise<Proposed.Receipt[]> {
    const { network, signer } = this.#source.context
    return gatherReceipts(
      {
        ...bodyHeld(blockIdOf(request.header)),
        verifier: signer,
        voters,
        preferred: header.holders,
        experience: this.#experience,
        ask: (member, asking) => network.call(member, deposit, request, { signal: asking }),
      },
      signal,
    )
  }

  /** Drops the other bodies that were left here for the height of a final block. */
  async keepOnly({ id, header: { height } }: Block): Promise<void> {
    const losers = this.#deposits.filter((left) => left.height <= height && left.key !== bodyKey(height, id))
    this.#deposits = this.#deposits.filter((left) => left.height > height)
    await this.held.delete(losers.map(({ key }) => key))
  }
}
