import { equalBytes, fromHex, hasBit, NO_BYTES } from '../../base/bytes.ts'
import { decode } from '../../base/codec.ts'
import { ensure, present } from '../../base/errors.ts'
import { retrying } from '../../base/retry.ts'
import { abortable, atMost, scoped } from '../../base/signals.ts'
import { Poll } from '../../consensus/poll.ts'
import { ArchiveTerms, type Stamp } from '../../generated/archive.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { whileLineHasRoom } from '../../net/stragglers.ts'
import type { Admission, Forwarder } from '../../upload/relay/forwarder.ts'
import { MIN_STRAGGLER_WAIT_MS, TRIES_WHEN_BUSY } from '../client/filling.ts'
import { ensureSignedBy } from '../delegation.ts'
import { checkedName, ensurePaid, type Group, hashOfChunk, keyOfGroup } from '../groups.ts'
import { liveLease } from '../ledger/records.ts'
import { storeFragment, UPLOAD_KIND } from '../protocol.ts'
import { reachFor, Registry } from '../registry.ts'
import { parseWitnesses, witness } from '../witnesses.ts'
import { groupUnder } from './parts.ts'

/** An upload relay's work on a chunk of an archive: the inner code, and a fragment to each member. */
export class ArchiveForwarder implements Forwarder {
  readonly kind = UPLOAD_KIND
  readonly #context: ServiceContext
  readonly #registry: Registry

  constructor(context: ServiceContext) {
    this.#context = context
    this.#registry = new Registry(context.ledger)
  }

  admit(account: Uint8Array, encoded: Uint8Array, size: number): Admission {
    const { ledger, signer } = this.#context
    const terms = decode(ArchiveTerms, encoded, 'terms')
    const stamp = checkedName(terms.stamp)
    const lease = liveLease(ledger.state, stamp.lease)
    ensure(
      equalBytes(account, lease.owner),
      'UNAUTHORIZED',
      "A relay takes a chunk only from its lease's owner",
    )
    ensurePaid(stamp, lease)
    const group = groupUnder(lease, stamp)
    ensureSignedBy(signer, account, group, terms)
    const members = [...parseWitnesses(terms.witnesses).keys()]
    const fits = size === lease.needed * lease.fragmentBytes && members.length <= lease.wanted
    ensure(fits, 'INVALID_INPUT', 'The chunk or its witness list is not of the shape that was paid for')
    // Otherwise an owner could have a relay look for any peer, and send it bytes.
    const near = new Set(
      this.#registry.roll.nearest(group.chunk, reachFor(lease.wanted)).map(({ name }) => name),
    )
    const receivers = members.filter((name, at) => hasBit(terms.receivers, at) && near.has(name)).map(fromHex)
    ensure(receivers.length > 0, 'INVALID_INPUT', 'The terms name no storage peer near the chunk')
    return {
      subject: keyOfGroup(group),
      forward: (chunk, signal) => this.#forward(group, { ...terms, stamp }, receivers, chunk, signal),
    }
  }

  /** It reports nothing, since the owner asks the members itself. */
  async #forward(
    group: Group,
    { stamp, witnesses, delegation, candidates }: ArchiveTerms & { stamp: Stamp },
    receivers: readonly Uint8Array[],
    chunk: Uint8Array,
    outer: AbortSignal,
  ): Promise<Uint8Array> {
    const { network, ledger } = this.#context
    ensure(
      equalBytes(hashOfChunk(chunk), group.chunk),
      'INVALID_INPUT',
      'The bytes are not those of the chunk',
    )
    const { fragments } = await witness(group, chunk, receivers, 'both', outer)
    return scoped([outer], async (signal) => {
      const startedAt = performance.now()
      const stores = new Poll(receivers, (peer, at) => {
        const request = {
          stamp,
          height: ledger.height,
          witnesses,
          delegation,
          candidates,
          data: present(fragments[at]),
        }
        return retrying(['BUSY'], TRIES_WHEN_BUSY, signal, () =>
          network.call(peer, storeFragment, request, { signal }),
        )
      })
      await stores.reaches(Math.ceil(receivers.length / 2), signal)
      const waitMs = Math.max(MIN_STRAGGLER_WAIT_MS, 2 * (performance.now() - startedAt))
      await atMost(
        waitMs,
        signal,
        (limited) => abortable(stores.ended, limited),
        whileLineHasRoom(network.line),
      )
      return NO_BYTES
    })
  }
}
