// A finished term as blobs: one member writes it, and witnesses read it back before the lease pays.
import { equalBytes } from '../../base/bytes.ts'
import { decodeExactly } from '../../base/codec.ts'
import { ensure } from '../../base/errors.ts'
import { Limiter } from '../../base/limiter.ts'
import type { KeepTerm, TermCopy, VolumeRef } from '../../generated/log-state.ts'
import { Volume } from '../../generated/log.ts'
import { type FinalBlock, VERSION } from '../chain/blocks.ts'
import { copyChecked } from '../chain/receipts.ts'
import { checkpointOf } from '../ledger/checkpoints.ts'
import { PatientExperience } from '../patience.ts'
import { recoverBody, witness } from '../protocol.ts'
import { gatherReceipts } from './canvassing.ts'
import { bodyKey } from './keys.ts'
import type { Parts } from './parts.ts'

const FRAMING_BYTES = 16
const PATIENCE_MS = 1000
const MAX_WAITING_COPIES = 16

export class Copies {
  readonly #parts: Parts
  readonly #experience = new PatientExperience(PATIENCE_MS)
  readonly #reading = new Limiter(1, MAX_WAITING_COPIES)

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Stores the term that this block ends, at the writer's own cost for now. */
  async write({ header }: FinalBlock, signal: AbortSignal): Promise<VolumeRef[]> {
    const { source, chain, bodies } = this.#parts
    const { history } = source.context
    const volumes: VolumeRef[] = []
    let open = { firstHeight: header.termStart, blocks: [] as Volume.Block[], bytes: FRAMING_BYTES }
    const close = async (): Promise<void> => {
      const blobId = await history.write(Volume.encode({ version: VERSION, blocks: open.blocks }), signal)
      volumes.push({ blobId, firstHeight: open.firstHeight })
    }
    for (let height = header.termStart; height <= header.height; height++) {
      const block = chain.at(height)
      const transactions =
        (await bodies.held.get(bodyKey(height, block.id))) ??
        (await source.bodyOf(block, signal, recoverBody))
      const kept = { outline: block.outline, body: { transactions } }
      const bytes = Volume.Block.encode(kept).length + FRAMING_BYTES
      ensure(bytes + FRAMING_BYTES <= history.maxBytes, 'INTERNAL', 'A block does not fit in a blob')
      if (open.bytes + bytes > history.maxBytes) {
        await close()
        open = { firstHeight: height, blocks: [], bytes: FRAMING_BYTES }
      }
      open.blocks.push(kept)
      open.bytes += bytes
    }
    await close()
    return volumes
  }

  async haveWitnessed({ header }: FinalBlock, volumes: VolumeRef[], signal: AbortSignal): Promise<KeepTerm> {
    const { source } = this.#parts
    const { network, signer } = source.context
    const { termStart, holders } = header
    const voters = source.committee
    const copy = { log: source.id, termStart, epoch: voters.epoch, writer: network.self, volumes }
    const { purpose, message } = copyChecked(copy)
    const ask = async (member: Uint8Array, asking: AbortSignal): Promise<Uint8Array> =>
      equalBytes(member, network.self)
        ? signer.sign(purpose, message)
        : network.call(member, witness, copy, { signal: asking })
    const preferred = [network.self, ...holders]
    const canvass = {
      purpose,
      message,
      verifier: signer,
      voters,
      preferred,
      experience: this.#experience,
      ask,
    }
    return { copy, receipts: await gatherReceipts(canvass, signal) }
  }

  /** Resolves to a receipt, if the volumes hold every block of the term and not a byte more. */
  async witness(copy: TermCopy, signal: AbortSignal): Promise<Uint8Array> {
    const { source } = this.#parts
    const { ledger, signer } = source.context
    const { epoch, lastHeight } = await ledger.lookUp((state) => checkpointOf(state, copy), signal)
    if (source.committeeOf(epoch).indexOf(copy.writer) === undefined) source.committee.seatOf(copy.writer)
    const end = await this.#reading.run(() => this.#readBack(copy, signal), signal)
    ensure(end === lastHeight + 1, 'INVALID_INPUT', 'The copy does not end where the term does')
    const { purpose, message } = copyChecked(copy)
    return signer.sign(purpose, message)
  }

  /** Resolves to the height after the copy's last. */
  async #readBack({ termStart, volumes }: TermCopy, signal: AbortSignal): Promise<number> {
    const { source } = this.#parts
    let height = termStart
    for (const { blobId, firstHeight } of volumes) {
      const bytes = await source.context.history.read(blobId, signal)
      const { version, blocks } = decodeExactly(Volume, bytes, 'volume')
      const follows = version === VERSION && firstHeight === height && blocks.length > 0
      ensure(follows, 'INVALID_INPUT', "A volume is not the term's next")
      for (const kept of blocks) await source.checkKept(kept, height++, signal)
    }
    return height
  }
}
