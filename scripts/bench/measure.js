export function median(values) {
  const sorted = values.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

export async function millisecondsOf(work) {
  const start = performance.now()
  await work()
  return performance.now() - start
}

/**
 * The median milliseconds of each named piece of work, after `warmUps` unmeasured rounds. They take
 * turns of `repeats` runs each, so that a busy spell on the machine slows them alike.
 */
export async function medianTimes(works, { rounds, repeats = 1, warmUps = 1 }) {
  const times = Object.fromEntries(Object.keys(works).map((name) => [name, []]))
  for (let round = -warmUps; round < rounds; round++) {
    for (const [name, work] of Object.entries(works)) {
      for (let repeat = 0; repeat < repeats; repeat++) {
        const ms = await millisecondsOf(work)
        if (round >= 0) times[name].push(ms)
      }
    }
  }
  return Object.fromEntries(Object.entries(times).map(([name, values]) => [name, median(values)]))
}
