// One pool of threads for the process, shared by all its peers. Small jobs skip it.
import { availableParallelism } from 'node:os'
import type { Piscina } from 'piscina'
import { joinInto, KiB, MiB } from '../base/bytes.ts'
import { ensure, HoldfastError, toError } from '../base/errors.ts'
import { Limiter } from '../base/limiter.ts'
import { range, sum } from '../base/lists.ts'
import { abortable, throwIfAborted } from '../base/signals.ts'
import { type JobName, type ParametersOf, type ResultOf, runHere } from './jobs/index.ts'
import type { Reply, Task } from './worker.ts'

export interface CodingOptions {
  /** The most threads that one call may use. By default, those that are idle. */
  threads?: number
  signal?: AbortSignal
}

export interface Job<Name extends JobName> {
  name: Name
  parameters: ParametersOf<Name>
  /** Copied when the job's turn comes, and never changed. */
  input: Uint8Array[]
  /** Roughly the bytes that it codes and hashes; see `costOf`. */
  cost: number
}

/** This path holds from src/ as well as from dist/. */
const WORKER_FILE = new URL('../../dist/coding/worker.js', import.meta.url)

const THREADS = Math.min(availableParallelism(), 8)
/** With its next job at hand, a thread need not wait for a busy event loop. */
const JOBS_PER_THREAD = 2
const MAX_WAITING_JOBS = 16_384
const IDLE_MS = 30_000

/** About as long as the trip to a thread and back. */
const INLINE_COST = 256 * KiB
const MIN_COST_PER_THREAD = MiB
const MAX_KEPT_PARCEL_BYTES = 17 * MiB

const turns = new Limiter(THREADS * JOBS_PER_THREAD, MAX_WAITING_JOBS)
const spareParcels: ArrayBuffer[] = []
let pool: Promise<Piscina> | undefined
let idleTimer: NodeJS.Timeout | undefined
let openJobs = 0

/** However short a symbol is, its leaf and its share of tree nodes cost a few blocks of hashing. */
export function costOf(symbols: number, symbolBytes: number): number {
  return symbols * (symbolBytes + 384)
}

export function checkThreads(threads: number | undefined): void {
  ensure(
    threads === undefined || (Number.isInteger(threads) && threads >= 1),
    'INVALID_INPUT',
    'The number of threads must be a whole number, at least 1',
  )
}

/**
 * Cuts `count` units of work into as many ranges as are worth a thread each. They are even, but
 * for the first, which is shorter by its `extraCost`.
 */
export function shareOut(
  count: number,
  cost: number,
  threads = THREADS - openJobs,
  extraCost = 0,
): [number, number][] {
  const parts = Math.max(1, Math.min(threads, THREADS, count, Math.floor(cost / MIN_COST_PER_THREAD)))
  const first = Math.max(1, Math.round((count / cost) * ((cost + extraCost) / parts - extraCost)))
  const endOf = (part: number): number =>
    first + Math.floor((part * (count - first)) / Math.max(1, parts - 1))
  return range(parts).map((part) => [part === 0 ? 0 : endOf(part - 1), endOf(part)])
}

/** An abort drops a waiting job. One that has started runs out unseen, which spares its thread. */
export async function runJob<Name extends JobName>(
  job: Job<Name>,
  signal?: AbortSignal,
): Promise<ResultOf<Name>> {
  throwIfAborted(signal)
  if (job.cost <= INLINE_COST) return runHere(job.name, job.parameters, job.input)
  openJobs++
  clearTimeout(idleTimer)
  const running = turns
    .run(() => runInPool(job), signal)
    .finally(() => {
      if (--openJobs === 0) idleTimer = setTimeout(stopPool, IDLE_MS).unref()
    })
  return abortable(running, signal)
}

async function runInPool<Name extends JobName>(job: Job<Name>): Promise<ResultOf<Name>> {
  const { name, parameters, input } = job
  try {
    const threads = await (pool ??= startPool())
    const lengths = input.map((part) => part.length)
    const parcel = parcelFor(sum(lengths))
    joinInto(new Uint8Array(parcel), input)
    const task: Task<Name> = { name, parameters, parcel, lengths }
    const reply = (await threads.run(task, { transferList: [parcel] })) as Reply<Name>
    if (reply.parcel.byteLength <= MAX_KEPT_PARCEL_BYTES) spareParcels.push(reply.parcel)
    return reply.result
  } catch (cause) {
    throw new HoldfastError('INTERNAL', `A coding thread failed: ${toError(cause).message}`, { cause })
  }
}

/** A spare that is too small is dropped, so there are never more parcels than running jobs. */
function parcelFor(length: number): ArrayBuffer {
  const spare = spareParcels.pop()
  return spare !== undefined && spare.byteLength >= length ? spare : new ArrayBuffer(length)
}

async function startPool(): Promise<Piscina> {
  const { Piscina } = await import('piscina')
  const threads = new Piscina({
    filename: WORKER_FILE.href,
    minThreads: THREADS,
    maxThreads: THREADS,
    concurrentTasksPerWorker: JOBS_PER_THREAD,
    recordTiming: false,
    // A thread would inherit the parent's flags, and some, such as --input-type, would stop it.
    execArgv: [],
    env: {},
  })
  // A thread that died between jobs. Stopping fails the jobs that wait, and the next one starts afresh.
  return threads.on('error', stopPool)
}

function stopPool(): void {
  void pool?.then((threads) => threads.destroy()).catch(() => undefined)
  pool = undefined
  spareParcels.length = 0
}
