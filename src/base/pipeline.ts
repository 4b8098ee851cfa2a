import { scoped } from './signals.ts'

type Source<T> = Iterable<T> | AsyncIterable<T>

/**
 * Maps up to `width` items at once and yields the results in order. It takes from `source` only as
 * results are consumed, so memory stays bounded. The first failure is thrown at once.
 */
export async function* mapAhead<T, R>(
  source: Source<T>,
  width: number,
  work: (item: T) => Promise<R>,
): AsyncGenerator<R> {
  const running: Promise<R>[] = []
  // Raced promises keep their losers alive, so each wait registers here instead.
  let interrupt: (error: unknown) => void = () => undefined
  let failure: { error: unknown } | undefined
  const oldest = (): Promise<R> =>
    new Promise((resolve, reject) => {
      interrupt = reject
      if (failure !== undefined) interrupt(failure.error)
      running.shift()?.then(resolve, reject)
    })

  for await (const item of source) {
    const result = work(item)
    result.catch((error: unknown) => {
      failure ??= { error }
      interrupt(error)
    })
    running.push(result)
    if (running.length >= width || failure !== undefined) yield await oldest()
  }
  while (running.length > 0) yield await oldest()
}

/** Does `work` for every item, up to `width` at once. A failure cancels the rest. */
export async function forEachAhead<T>(
  source: Source<T>,
  width: number,
  work: (item: T, signal: AbortSignal) => Promise<unknown>,
  signal?: AbortSignal,
): Promise<void> {
  await scoped([signal], async (inner) => {
    const results = mapAhead(source, width, (item) => work(item, inner))
    while (!(await results.next()).done) inner.throwIfAborted()
  })
}

export async function* inBatches<T>(source: Source<T>, size: number): AsyncGenerator<T[]> {
  let batch: T[] = []
  for await (const item of source) {
    batch.push(item)
    if (batch.length === size) {
      yield batch
      batch = []
    }
  }
  if (batch.length > 0) yield batch
}
