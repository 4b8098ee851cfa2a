import { randomBytes } from 'node:crypto'
import { toBase64Url } from '../../base/bytes.ts'
import { Changes } from '../../base/changes.ts'
import { ensure, hasCode, HoldfastError, present } from '../../base/errors.ts'
import { abortable, atMost, Scope, sleep } from '../../base/signals.ts'
import { Signer } from '../../crypto/signatures.ts'
import { type Generation, Grant } from '../../generated/kv-state.ts'
import type { Query } from '../../generated/kv.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import type { Method } from '../../net/method.ts'
import { generationId } from '../generations.ts'
import { buckets, type LiveBucket, liveBucket } from '../ledger/records.ts'
import { GRANT_PURPOSE, signed, type WriterCall } from '../ledger/signing.ts'
import { moverPass } from '../macs.ts'
import { byHash, byShamir } from '../proofs.ts'
import { grantSeat } from '../protocol.ts'
import type { Servers, Unaddressed } from '../rounds/round.ts'
import type { Subject } from '../rounds/survey.ts'
import type { Pen } from '../rounds/write.ts'
import { type Access, groupKey, readerPass, type WriterKeys } from '../tokens.ts'
import { Cipher } from './cipher.ts'
import type { Transport } from './transport.ts'

/** One bucket as this peer reaches it: through the ledger, and through its servers. */
export class Link {
  readonly context: ServiceContext
  readonly access: Access
  readonly cipher: Cipher
  readonly transport: Transport
  /** Names a server whose refusal says that it has lost data or is sealed. */
  readonly complaints = new Changes<Uint8Array>()

  constructor(context: ServiceContext, transport: Transport, access: Access) {
    this.context = context
    this.access = access
    this.cipher = new Cipher(access.readKey)
    this.transport = transport
  }

  get id(): string {
    return toBase64Url(this.access.bucket)
  }

  /** As this peer's ledger shows it now. */
  get record(): LiveBucket {
    return liveBucket(this.context.ledger.state, this.access.bucket)
  }

  get subject(): Subject {
    return { size: this.record.size, nameOf: (register, label) => this.cipher.nameOf(register, label) }
  }

  ensureWriter(): WriterKeys {
    const { writer } = this.access
    ensure(writer !== undefined, 'UNAUTHORIZED', "This needs the bucket's write token, not its read token")
    return writer
  }

  /** Whether the bucket has left this generation, or has ended. */
  hasLeft({ move }: Generation): boolean {
    return buckets.live(this.context.ledger.state, this.id)?.generation?.move !== move
  }

  /** Runs `work`, but gives up as soon as the bucket leaves the generation. */
  async during<T>(
    generation: Generation,
    signal: AbortSignal,
    work: (signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const scope = new Scope([signal])
    const stopListening = this.context.ledger.updates.listen(() => {
      if (this.hasLeft(generation)) scope.close(new HoldfastError('WRONG_EPOCH', 'The bucket has moved'))
    })
    try {
      return await abortable(work(scope.signal), scope.signal)
    } finally {
      stopListening()
      scope.close()
    }
  }

  /** A mover's first request seals the generation at each server. */
  servers(generation: Generation, signal: AbortSignal, as: 'reader' | 'mover' = 'reader'): Servers {
    const id = generationId(this.access.bucket, generation)
    const passes = generation.servers.map((_, index) =>
      as === 'mover'
        ? moverPass(groupKey(this.ensureWriter(), id, index))
        : readerPass(this.access, id, index),
    )
    const call = async <Request extends Query, Response>(
      index: number,
      method: Method<Request, Response>,
      request: Unaddressed<Request>,
    ): Promise<Response> => {
      const server = present(generation.servers[index])
      const addressed = { ...request, generation: id, pass: passes[index] } as Request
      try {
        return await this.transport.call(server, method, addressed, signal)
      } catch (error) {
        if (!signal.aborted && hasCode(error, 'NOT_FOUND', 'DAMAGED', 'WRONG_EPOCH'))
          this.complaints.announce(server)
        throw error
      }
    }
    const { afterRoom } = this.context.network.line
    const pause = (ms: number): Promise<void> =>
      atMost(ms, signal, (limited) => sleep(Infinity, limited), afterRoom)
    return { count: passes.length, call, pause }
  }

  pen(generation: Generation): Pen {
    const writer = this.ensureWriter()
    const id = generationId(this.access.bucket, generation)
    return {
      move: generation.move,
      groupKeys: generation.servers.map((_, index) => groupKey(writer, id, index)),
      clockKey: writer.clockKey,
      scheme: this.record.shamir ? byShamir : byHash,
      random: randomBytes,
    }
  }

  /** Gives one server its seat. `Grants` knows when that is safe. */
  async grant(generation: Generation, index: number): Promise<void> {
    const { ledger, tasks } = this.context
    const id = generationId(this.access.bucket, generation)
    const body = Grant.encode({
      generation,
      index,
      groupKey: groupKey(this.ensureWriter(), id, index).key,
      readerPass: readerPass(this.access, id, index),
      height: ledger.height,
    })
    const request = signed(this.#signer(), GRANT_PURPOSE, body)
    await this.transport.call(present(generation.servers[index]), grantSeat, request, tasks.signal)
  }

  submit<T>(call: WriterCall<T>, body: T, signal: AbortSignal | undefined): Promise<void> {
    return this.context.ledger.submit(call, signed(this.#signer(), call.name, call.body.encode(body)), signal)
  }

  #signer(): Signer {
    return new Signer(this.ensureWriter().signing, this.context.signer.networkId)
  }
}
