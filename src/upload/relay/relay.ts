import { MiB, NO_BYTES, toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { KeyedLock, Limiter } from '../../base/limiter.ts'
import { Recent } from '../../base/recent.ts'
import { abortable, atMost } from '../../base/signals.ts'
import type { ForwardStatus, Offer, OpenedUpload, OpenUpload } from '../../generated/upload-relay.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import type { Exchange } from '../../net/method.ts'
import { measureUploadRate } from '../peers.ts'
import {
  askOffer,
  cancelUpload,
  chargeOf,
  FORWARD_POLL_MS,
  forwardUpload,
  MAX_UPLOAD_BYTES,
  openUpload,
  sendPart,
} from '../protocol.ts'
import type { Forwarder } from './forwarder.ts'
import type { HeldUpload } from './held-upload.ts'
import { EVICTABLE_MS, EXPIRY_MS, Inbox, INBOX_BYTES, uploadIdOf } from './inbox.ts'

/** Encoded, these take several times the memory. */
const FORWARDED_BYTES = 16 * MiB
/** One payment must not buy endless traffic. An honest writer repeats itself after a change of epoch or a crash. */
const REPEATS = { times: 4, withinMs: 60 * 60_000, remembered: 16_384 }
const MAX_REPORTS = 256
const OFFER_MS = 30_000
const MAX_RATE = 2 ** 32 - 1

/** A storage peer's service to writers on slow lines: it takes their data once, and sends it to its holders. */
export class UploadRelay {
  readonly #context: ServiceContext
  readonly #forwarders: readonly Forwarder[]
  readonly #inbox: Inbox
  readonly #forwarding = new Limiter(FORWARDED_BYTES, INBOX_BYTES)
  readonly #turns = new KeyedLock()
  /** By upload id in hex. */
  readonly #forwarded = new Recent<string, { times: number }>(REPEATS.remembered, REPEATS.withinMs)
  /** Of uploads that have ended, for a writer that was away at that moment. By account and upload id. */
  readonly #reports = new Recent<string, Promise<Uint8Array>>(MAX_REPORTS, EXPIRY_MS)
  readonly #offer = new Recent<'latest', Promise<Offer>>(1, OFFER_MS)

  constructor(context: ServiceContext, forwarders: readonly Forwarder[]) {
    this.#context = context
    this.#forwarders = forwarders
    this.#inbox = new Inbox(context.clock, context.tasks.signal)
  }

  async start(): Promise<void> {
    const { network, clock, tasks } = this.#context
    const inbox = this.#inbox
    await network.serve(askOffer, () => this.#offer.obtain('latest', () => this.#makeOffer()))
    await network.serve(openUpload, (request, exchange) => this.#open(request, exchange))
    await network.serve(sendPart, ({ upload, index, data }, { peer }) => {
      inbox.get(upload, peer).add(index, data, clock.now())
      return null
    })
    await network.serve(forwardUpload, (id, exchange) => this.#awaitReport(id, exchange))
    await network.serve(cancelUpload, (id, { peer }) => {
      inbox.drop(id, inbox.get(id, peer))
      return null
    })
    tasks.every(EVICTABLE_MS, 'expiring uploads', () => inbox.expire())
  }

  async #makeOffer(): Promise<Offer> {
    const rate = await measureUploadRate(this.#context, this.#context.tasks.signal)
    return { uploadRate: Math.min(MAX_RATE, Math.round(rate ?? 0)) }
  }

  async #open({ height, kind, terms, size }: OpenUpload, { peer, signal }: Exchange): Promise<OpenedUpload> {
    const forwarder = this.#forwarders.find((each) => each.kind === kind)
    ensure(forwarder !== undefined, 'INVALID_INPUT', 'The relay knows no such kind of upload')
    ensure(size <= MAX_UPLOAD_BYTES, 'TOO_LARGE', `An upload has at most ${MAX_UPLOAD_BYTES} bytes`)
    await this.#context.ledger.reach(height, peer, signal)
    const admission = forwarder.admit(peer, terms, size)
    const id = uploadIdOf(peer, kind, admission)
    const times = this.#forwarded.get(toHex(id))?.times ?? 0
    ensure(times < REPEATS.times, 'BUSY', 'The relay has forwarded this data often enough for now')
    this.#reports.delete(reportKey(peer, id))
    return { upload: id, parts: this.#inbox.open(id, peer, size, admission).bitmap }
  }

  async #awaitReport(id: Uint8Array, { peer, signal }: Exchange): Promise<ForwardStatus> {
    const awaited = this.#reports.get(reportKey(peer, id)) ?? this.#reportOf(id, peer)
    const report = await atMost(FORWARD_POLL_MS, signal, (limited) => abortable(awaited, limited))
    return { done: report !== undefined, report: report ?? NO_BYTES }
  }

  /** The work goes on if the writer leaves, so that it finds the data with its holders when it is back. */
  #reportOf(id: Uint8Array, account: Uint8Array): Promise<Uint8Array> {
    const upload = this.#inbox.get(id, account)
    if (upload.report !== undefined) return upload.report
    const bytes = upload.takeBytes()
    const report: Promise<Uint8Array> = this.#forward(id, upload, bytes).finally(() => {
      if (!upload.scope.signal.aborted) this.#reports.set(reportKey(account, id), report)
      this.#inbox.drop(id, upload)
    })
    this.#context.tasks.spawn('forwarding an upload', () => report)
    return (upload.report = report)
  }

  /** Each account queues with one upload at a time, so that its backlog does not stand before others' uploads. */
  async #forward(id: Uint8Array, upload: HeldUpload, bytes: Uint8Array): Promise<Uint8Array> {
    const { signal } = upload.scope
    const acquire = (): Promise<() => void> => this.#forwarding.acquire(chargeOf(upload.size), signal)
    const release = await this.#turns.run(upload.account, acquire, signal)
    this.#forwarded.obtain(toHex(id), () => ({ times: 0 })).times++
    return upload.admission.forward(bytes, signal).finally(release)
  }
}

function reportKey(account: Uint8Array, id: Uint8Array): string {
  return `${toHex(account)}/${toHex(id)}`
}
