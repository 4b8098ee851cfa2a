import { fromBase64Url } from '../../base/bytes.ts'
import { ensure, present } from '../../base/errors.ts'
import { Grouped } from '../../base/grouped.ts'
import { sum } from '../../base/lists.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { atMost, throwIfAborted } from '../../base/signals.ts'
import { Phase } from '../../generated/ledger-state.ts'
import type { Keeper, Settling } from '../../ledger/service.ts'
import { includesKey } from '../chain/subnets.ts'
import type { LogContext } from '../history.ts'
import { liveLog, logKey, logs } from '../ledger/records.ts'
import { newestHeader } from '../quorum.ts'
import { LogSource } from '../source.ts'
import { Auditor } from './audits.ts'
import { ChainIndex, chainTips } from './chain-index.ts'
import { ALL_MEMPOOLS_BYTES } from './mempool.ts'
import { Offenders } from './offenders.ts'
import type { Commons } from './parts.ts'
import { votingRecords } from './seat.ts'
import { serveLogs } from './server.ts'
import { PIECES_PREFIX } from './shelving.ts'
import { Station } from './station.ts'
import { Verification } from './verification.ts'

const SETTLED_AT_ONCE = 4
/** A handover waits for the logs at most this many times `challengeMs`. Those that are late follow when they can. */
const HANDOVER_FACTOR = 5

/** To `resume` is to also look for missed blocks, lost pages and work left undone. */
type Survey = 'review' | 'resume'

function idOf(key: string): Uint8Array {
  return present(fromBase64Url(key))
}

/** The log service as a storage peer runs it: a station for each log in which it has a part. */
export class LogKeeper implements Keeper {
  readonly stations = new Map<string, Station>()
  readonly #context: LogContext
  readonly #commons: Commons
  readonly #surveys = new Grouped<Survey, number>((kinds) => this.#survey(kinds.includes('resume')))

  constructor(context: LogContext) {
    const auditor = new Auditor(context)
    this.#context = context
    this.#commons = {
      auditor,
      verification: new Verification(auditor),
      offenders: new Offenders(),
      allowance: { bytes: ALL_MEMPOOLS_BYTES },
    }
  }

  async start(): Promise<void> {
    const { ledger, tasks } = this.#context
    await serveLogs(
      this.#context,
      (log, epoch, signal) => this.#stationOf(log, epoch, signal),
      (peer) => this.#isMember(peer),
    )
    const survey = (kind: Survey): void => tasks.spawn('surveying logs', () => this.#surveys.add(kind))
    ledger.updates.listen(({ changed, epochChanged }) => {
      const keys = logs.keysAmong(changed ?? [])
      if (changed === undefined || epochChanged) survey('resume')
      else if (keys.some((key) => !this.#isLive(key))) survey('review')
      for (const key of epochChanged ? this.stations.keys() : keys)
        tasks.spawn('reviewing a log', () => this.#review(key))
    })
    ledger.membership.before(Phase.HANDOVER, (signal) =>
      atMost(HANDOVER_FACTOR * ledger.genesis.challengeMs, signal, (limited) =>
        this.#awaitHandovers(limited),
      ),
    )
    // The peer's stop waits for the stations, since they write to its database.
    tasks.spawn('running logs', async (signal) => {
      await new Promise((resolve) => signal.addEventListener('abort', resolve))
      await Promise.all([...this.stations.values()].map((station) => station.stop()))
    })
    survey('resume')
  }

  async settle(signal: AbortSignal): Promise<Settling> {
    const rounds = [{ changed: await this.#surveys.add('review'), failed: 0 }]
    const settleLog = async ([key]: [string, unknown]): Promise<void> => {
      try {
        if (this.#isLive(key) && (await this.#hasPartIn(key, signal)))
          rounds.push(await this.#open(key).settle())
      } catch (error) {
        throwIfAborted(signal)
        this.#context.log.debug({ err: error }, 'settling a log failed')
        rounds.push({ changed: 0, failed: 1 })
      }
    }
    await forEachAhead(this.#context.ledger.scan(logs), SETTLED_AT_ONCE, settleLog, signal)
    return {
      changed: sum(rounds.map(({ changed }) => changed)),
      failed: sum(rounds.map(({ failed }) => failed)),
    }
  }

  async #stationOf(log: Uint8Array, epoch: number, signal: AbortSignal): Promise<Station> {
    const key = logKey(log)
    await this.#context.ledger.lookUp((state) => {
      const record = this.stations.get(key)?.parts.source.record ?? liveLog(state, log)
      ensure(record.epoch >= epoch, 'WRONG_EPOCH', `The log has not reached epoch ${epoch}`)
    }, signal)
    return this.#open(key)
  }

  #open(key: string): Station {
    throwIfAborted(this.#context.tasks.signal)
    const station = this.stations.get(key) ?? new Station(this.#context, this.#commons, idOf(key))
    this.stations.set(key, station)
    return station
  }

  /** Of the ledger's committee, or of an earlier one that has yet to close a log. */
  #isMember(peer: Uint8Array): boolean {
    if (this.#context.ledger.committee.indexOf(peer) !== undefined) return true
    return [...this.stations.values()].some(({ seat }) => seat.election?.voters.indexOf(peer) !== undefined)
  }

  #isLive(key: string): boolean {
    return logs.live(this.#context.ledger.state, key) !== undefined
  }

  /** Whether this peer runs the chain, is about to, or holds a part of it. */
  #isInvolvedIn(key: string): boolean {
    const { ledger, network, database } = this.#context
    if (ledger.committee.indexOf(network.self) !== undefined || chainTips(database).has(key)) return true
    return new LogSource(this.#context, idOf(key)).isMember
  }

  /** A data store that has lost its disk learns of its part from the members. */
  async #hasPartIn(key: string, signal: AbortSignal): Promise<boolean> {
    if (this.#isInvolvedIn(key)) return true
    const header = await newestHeader(new LogSource(this.#context, idOf(key)), signal)
    return includesKey(header?.stores, this.#context.network.self)
  }

  #review(key: string): void {
    if (this.#isLive(key) && this.#isInvolvedIn(key)) this.#open(key).review()
  }

  /** Reconciles the stations with the ledger. Resolves to the number of pieces deleted. */
  async #survey(resumes: boolean): Promise<number> {
    const { ledger, database, tasks } = this.#context
    let deleted = 0
    for await (const [key] of ledger.scan(logs)) {
      throwIfAborted(tasks.signal)
      if (this.#isLive(key)) {
        this.#review(key)
        if (resumes) this.stations.get(key)?.resume()
      } else if (this.stations.has(key) || chainTips(database).has(key) || votingRecords(database).has(key)) {
        deleted += await this.#erase(key)
      }
    }
    // The ledger forgets a log long after its end. A ledger that is merely behind is no later than the chain.
    for await (const [key, { epoch }] of chainTips(database).entries()) {
      if (epoch < ledger.epoch.number && logs.get(ledger.state, key) === undefined)
        deleted += await this.#erase(key)
    }
    return deleted
  }

  async #erase(key: string): Promise<number> {
    const { ledger, database, pieces } = this.#context
    const station = this.stations.get(key)
    this.stations.delete(key)
    await station?.stop()
    if (!pieces.mayDelete) return 0
    // The votes go only once no restart can bring the log back.
    await ledger.flush()
    let deleted = 0
    for await (const piece of pieces.keys({ prefix: `${PIECES_PREFIX}${key}/` })) {
      await pieces.delete(piece)
      deleted++
    }
    await new ChainIndex(database, key).erase()
    await votingRecords(database).delete(key)
    return deleted
  }

  async #awaitHandovers(signal: AbortSignal): Promise<void> {
    await this.#surveys.add('review')
    for (const [key, station] of this.stations)
      await station.changes.until(() => !this.#isLive(key) || station.isHandedOver, signal)
  }
}
