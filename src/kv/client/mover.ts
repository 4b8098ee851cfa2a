import { toHex } from '../../base/bytes.ts'
import { hasCode, present } from '../../base/errors.ts'
import { scoped, sleep } from '../../base/signals.ts'
import type { Generation } from '../../generated/kv-state.ts'
import { faultsAmong, generationId, hasId } from '../generations.ts'
import { draftGeneration, moveBucket } from '../ledger/module.ts'
import { MOVER_SILENCE_MS } from '../protocol.ts'
import { conditionsOf } from '../rounds/conditions.ts'
import type { Servers } from '../rounds/round.ts'
import { transfer } from '../rounds/transfer.ts'
import type { Grants } from './grants.ts'
import type { Link } from './link.ts'
import { newGeneration } from './placement.ts'

const HEARTBEAT_MS = 500

/** Moves one bucket. The ledger names one draft at a time, and a writer replaces another's only if that is dead. */
export class Mover {
  readonly #link: Link
  readonly #grants: Grants
  /** Members that refused the fragments of an earlier try. */
  readonly #failedTargets = new Set<string>()
  #ownDraft: Uint8Array | undefined

  constructor(link: Link, grants: Grants) {
    this.#link = link
    this.#grants = grants
  }

  /** Other members are preferred to the `absent`. */
  async move(old: Generation, absent: readonly Uint8Array[], signal: AbortSignal): Promise<void> {
    const link = this.#link
    const next = await this.#draft(old, new Set([...absent.map(toHex), ...this.#failedTargets]), signal)
    await scoped([signal], async (moving) => {
      link.context.tasks.spawn('keeping a draft', async () => {
        const servers = link.servers(next, moving, 'mover')
        for (;;) {
          void conditionsOf(servers)
          await sleep(HEARTBEAT_MS, moving)
        }
      })
      await this.#grants.erase(old)
      await this.#grants.owe(next)
      await this.#grants.deliver(next, moving)
      await transfer({
        subject: link.subject,
        open: link.servers(old, moving),
        sealed: link.servers(old, moving, 'mover'),
        target: this.#notingFailures(next, link.servers(next, moving)),
        pen: link.pen(next),
      })
      await link.submit(moveBucket, generationId(link.access.bucket, next), moving)
    })
    this.#failedTargets.clear()
  }

  async #draft(old: Generation, doubtful: ReadonlySet<string>, signal: AbortSignal): Promise<Generation> {
    const link = this.#link
    const { ledger, network } = link.context
    const { bucket } = link.access
    for (;;) {
      await ledger.refresh(signal)
      const { draft: rival, faults } = link.record
      const isOwn = this.#ownDraft !== undefined && hasId(bucket, rival, this.#ownDraft)
      if (rival !== undefined && !isOwn) await this.#outlast(rival, signal)
      const attempt = (rival?.attempt ?? 0) + 1
      const isDoubtful = (member: Uint8Array): boolean =>
        doubtful.has(toHex(member)) || network.dialer.seemsDown(member)
      const next = newGeneration({
        bucket,
        move: old.move + 1,
        attempt,
        faults,
        committee: ledger.committee,
        isDoubtful,
      })
      try {
        await link.submit(draftGeneration, next, signal)
        this.#ownDraft = generationId(bucket, next)
        return next
      } catch (error) {
        if (signal.aborted || link.record.draft?.attempt === rival?.attempt) throw error
      }
    }
  }

  /** Waits until no honest server of the draft can be hearing from its mover. A new one needs time to seat them. */
  async #outlast(rival: Generation, signal: AbortSignal): Promise<void> {
    const patientUntil = performance.now() + MOVER_SILENCE_MS
    for (;;) {
      const isLate = performance.now() > patientUntil
      const conditions = await conditionsOf(this.#link.servers(rival, signal))
      const hearing = conditions.filter((condition) => typeof condition === 'object' && condition.moving)
      if (isLate && hearing.length <= faultsAmong(conditions.length)) return
      await sleep(HEARTBEAT_MS, signal)
    }
  }

  #notingFailures(generation: Generation, servers: Servers): Servers {
    return {
      ...servers,
      call: (index, method, request) =>
        servers.call(index, method, request).catch((error: unknown) => {
          if (!hasCode(error, 'ABORTED', 'WRONG_EPOCH'))
            this.#failedTargets.add(toHex(present(generation.servers[index])))
          throw error
        }),
    }
  }
}
