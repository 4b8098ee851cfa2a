import { distinctKeys, equalBytes, NO_BYTES, toHex } from '../base/bytes.ts'
import { decode, required } from '../base/codec.ts'
import { ensure, HoldfastError } from '../base/errors.ts'
import { shuffled } from '../base/lists.ts'
import { Recent } from '../base/recent.ts'
import { abortable, scoped, throwIfAborted } from '../base/signals.ts'
import type { Checkpoint, FinalHeader } from '../generated/log-state.ts'
import { type Header, type Outline, type Place, Volume } from '../generated/log.ts'
import { type Committee, committeeOf } from '../ledger/rules/committee.ts'
import { Gatherer } from '../net/hedging.ts'
import {
  ensureBodyOf,
  ensureCertified,
  type FinalBlock,
  parseHeader,
  parseOutline,
  VERSION,
} from './chain/blocks.ts'
import type { LogContext } from './history.ts'
import { ensureInOffice } from './ledger/checkpoints.ts'
import { checkpointKey, checkpoints, type LiveLog, liveLog, logKey } from './ledger/records.ts'
import { schemaAt } from './ledger/registry.ts'
import { PatientExperience } from './patience.ts'
import { getBody, getOutlines } from './protocol.ts'
import type { Rules } from './records/transactions.ts'
import { Validator } from './schema/validator.ts'

const PATIENCE_MS = 200

interface WholeBlock {
  block: FinalBlock
  transactions: Uint8Array[]
}

/** One log as others hold it. Whatever it gives has been checked against a certificate. */
export class LogSource {
  readonly context: LogContext
  readonly id: Uint8Array
  readonly key: string
  /** What never changes, and needs no validator. */
  readonly basics: Omit<Rules, 'validator'>
  readonly #committees = new Recent<number, Committee>(4)
  readonly #experience = new PatientExperience(PATIENCE_MS)
  #known: { record: LiveLog; height: number } | undefined
  #volume: { blobId: string; reading: WeakRef<Promise<Volume>> } | undefined

  /** The ledger must know the log. */
  constructor(context: LogContext, id: Uint8Array) {
    this.context = context
    this.id = Uint8Array.from(id)
    this.key = logKey(id)
    this.basics = { log: this.id, charter: this.record.charter, verifier: context.signer }
  }

  /** Throws once the log has ended. */
  get record(): LiveLog {
    const { state, height } = this.context.ledger
    if (this.#known?.height !== height) this.#known = { record: liveLog(state, this.id), height }
    return this.#known.record
  }

  /** The committee that runs the chain. */
  get committee(): Committee {
    return this.committeeOf(this.record.epoch)
  }

  get isMember(): boolean {
    return this.committee.indexOf(this.context.network.self) !== undefined
  }

  committeeOf(epoch: number): Committee {
    return this.#committees.obtain(epoch, () => committeeOf(this.context.ledger.state, epoch))
  }

  async rules(): Promise<Rules> {
    const json = schemaAt(this.context.ledger.state, this.basics.charter.schemaUri)
    return { ...this.basics, validator: await Validator.of(json) }
  }

  place(height: number): Place {
    return { log: this.id, height, epoch: this.record.epoch, blockId: NO_BYTES }
  }

  checkpoint(termStart: number): Checkpoint | undefined {
    return checkpoints.get(this.context.ledger.state, checkpointKey(this.id, termStart))
  }

  async checkHeader(final: FinalHeader, signal: AbortSignal): Promise<Header> {
    const { ledger, signer } = this.context
    const header = parseHeader(final.header)
    ensure(equalBytes(header.log, this.id), 'INVALID_INPUT', 'The block is of another log')
    await ledger.lookUp(() => ensureInOffice(this.record, header), signal)
    ensureCertified(signer, this.committeeOf(header.epoch), final)
    return header
  }

  async checkOutline(outline: Outline, signal: AbortSignal): Promise<FinalBlock> {
    await this.checkHeader(outline, signal)
    return parseOutline(outline)
  }

  async checkKept({ outline, body }: Volume.Block, height: number, signal: AbortSignal): Promise<WholeBlock> {
    const block = await this.checkOutline(required(outline, 'block'), signal)
    const transactions = body?.transactions ?? []
    ensure(block.header.height === height, 'INVALID_INPUT', 'The copy holds another block')
    ensureBodyOf(block, transactions)
    return { block, transactions }
  }

  /** Some blocks from `height` on, or none if no member has any. `first` is asked first. */
  async blocksFrom(height: number, first: readonly Uint8Array[], signal: AbortSignal): Promise<FinalBlock[]> {
    const { epoch, formerEpoch } = this.record
    const peers = [...first, ...this.#membersOf(epoch), ...this.#membersOf(formerEpoch)]
    const blocks = await this.fromAny(peers, signal, async (peer, asking) => {
      const { all } = await this.context.network.call(peer, getOutlines, this.place(height), {
        signal: asking,
      })
      ensure(all.length > 0, 'NOT_FOUND', 'The member has no such block')
      const checked: FinalBlock[] = []
      for (const outline of all) checked.push(await this.checkOutline(outline, asking))
      const inOrder = checked.every(({ header }, at) => header.height === height + at)
      ensure(inOrder, 'INVALID_INPUT', 'The member sent other blocks')
      return checked
    })
    return blocks ?? []
  }

  /** From the log-chain subnet, the members that stood in for it, or the blobs of its term. */
  async bodyOf(block: FinalBlock, signal: AbortSignal, method = getBody): Promise<Uint8Array[]> {
    const { height, count, holders, epoch, termStart } = block.header
    if (count === 0) return []
    const fromMembers = (): Promise<Uint8Array[] | undefined> =>
      this.fromAny([...shuffled(holders), ...this.#membersOf(epoch)], signal, async (peer, asking) => {
        const place = { ...this.place(height), blockId: block.id }
        const { transactions } = await this.context.network.call(peer, method, place, { signal: asking })
        ensureBodyOf(block, transactions)
        return transactions
      })
    const fromHistory = async (): Promise<Uint8Array[] | undefined> =>
      (await this.fromHistory(termStart, height, signal))?.transactions
    const body =
      (await fromHistory()) ??
      (await fromMembers()) ??
      (await this.context.ledger.refresh(signal).then(fromHistory))
    if (body !== undefined) return body
    throw new HoldfastError(
      'UNAVAILABLE',
      `No peer that holds block ${height} of the log answers; try again later`,
    )
  }

  /** A block of a finished term, from the first copy that can be read. */
  async fromHistory(termStart: number, height: number, signal: AbortSignal): Promise<WholeBlock | undefined> {
    for (const { volumes } of this.checkpoint(termStart)?.copies ?? []) {
      try {
        const { blobId, firstHeight } = required(
          volumes.findLast((volume) => volume.firstHeight <= height),
          'volume',
        )
        const { blocks } = await abortable(this.#readVolume(blobId), signal)
        return await this.checkKept(required(blocks[height - firstHeight], 'block'), height, signal)
      } catch (error) {
        throwIfAborted(signal)
        this.context.log.debug({ err: error }, `a copy of a log's term lacks block ${height}`)
      }
    }
    return undefined
  }

  /** The first good answer, asking more peers only while none has come. */
  fromAny<T>(
    peers: readonly Uint8Array[],
    signal: AbortSignal,
    ask: (peer: Uint8Array, signal: AbortSignal) => Promise<T>,
  ): Promise<T | undefined> {
    const sources = distinctKeys(peers).map((peer) => ({ peer }))
    return scoped([signal], async (asking) => {
      let answer: T | undefined
      const gatherer = new Gatherer({
        sources,
        ask: async ({ peer }) => void (answer = await ask(peer, asking)),
        experience: this.#experience,
        line: this.context.network.line,
        signal: asking,
      })
      await gatherer.until(() => (answer === undefined ? 1 : 0))
      return answer
    })
  }

  #membersOf(epoch: number): Uint8Array[] {
    return shuffled(this.committeeOf(epoch).members.map(({ key }) => key))
  }

  /** Blocks are mostly read in order, so the last volume is remembered for as long as memory allows. */
  #readVolume(blobId: Uint8Array): Promise<Volume> {
    const { history, tasks } = this.context
    const read = async (): Promise<Volume> => {
      const volume = decode(Volume, await history.read(blobId, tasks.signal), 'volume')
      ensure(volume.version === VERSION, 'INVALID_INPUT', 'A volume is of another version')
      return volume
    }
    const remembered = this.#volume?.blobId === toHex(blobId) ? this.#volume.reading.deref() : undefined
    if (remembered !== undefined) return remembered
    const reading = read()
    this.#volume = { blobId: toHex(blobId), reading: new WeakRef(reading) }
    reading.catch(() => (this.#volume = undefined))
    return reading
  }
}
