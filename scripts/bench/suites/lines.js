// Puts and gets from behind slow lines, into ten TCP peers in another process.
// BENCH_LINES=shares,dsl:get:chunks:1MB:stall picks groups and single cases; see lines/cases.js.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { casesOf, OUTAGES } from '../lines/cases.js'
import { OUTAGE_MS, runTrial } from '../lines/trial.js'
import { printTable } from '../table.js'

const seconds = (ms) => `${(ms / 1000).toFixed(ms < 3000 ? 2 : 1)} s`
const usefulShare = (idealMs, ms) => `${Math.floor((100 * idealMs) / ms)}%`
const sentOf = ({ carried, size }) => `${(carried / size).toFixed(2)}× the file`

const TABLES = [
  {
    title: 'The useful share of the line',
    shows: ({ twist }) => twist === undefined || twist === 'cap',
    row: (result) => ({
      Took: seconds(result.ms),
      Carried: sentOf(result),
      Useful: usefulShare(result.idealMs, result.ms),
      Aim: result.aim === undefined ? '' : `${result.aim}%`,
    }),
  },
  {
    title: `An outage of ${seconds(OUTAGE_MS)}, once the line has carried a third of the file`,
    shows: ({ twist }) => OUTAGES.includes(twist),
    row: (result) => ({
      Took: seconds(result.ms),
      Carried: sentOf(result),
      'Said `waiting` after': result.noticedMs === undefined ? 'never' : seconds(result.noticedMs),
      'Useful, outage aside': usefulShare(result.idealMs, result.ms - OUTAGE_MS),
    }),
  },
  {
    title: 'Reads of a 1 KiB key during a transfer',
    shows: ({ twist }) => twist === 'key',
    row: ({ reads: { idle, busy, worst }, idealMs, ms }) => ({
      Idle: seconds(idle),
      Median: seconds(busy),
      Slowest: seconds(worst),
      'Aim, at most': seconds(3 * idle + 1000),
      'Useful, of the transfer': usefulShare(idealMs, ms),
    }),
  },
]

async function startFarEnd() {
  const child = fork(new URL('../lines/far-end.js', import.meta.url))
  const ended = once(child, 'exit').then(() => [{ failure: "The devnet's process has ended" }])
  const answer = async () => {
    const [{ failure, ...fields }] = await Promise.race([once(child, 'message'), ended])
    if (failure !== undefined) throw new Error(failure)
    return fields
  }
  return {
    ...(await answer()),
    ask: (job) => (child.send(job), answer()),
    stop: () => (child.connected && child.disconnect(), ended),
  }
}

export default async function lines() {
  const trials = casesOf(process.env.BENCH_LINES)
  const farEnd = await startFarEnd()
  const results = []
  for (const trial of trials) {
    try {
      const result = { ...trial, ...(await runTrial(trial, farEnd)) }
      results.push(result)
      console.error(`${trial.name}: ${seconds(result.ms)}, ${usefulShare(result.idealMs, result.ms)} useful`)
    } catch (error) {
      console.log(`${trial.name} FAILED: ${error.code ?? error.name}: ${error.message}`)
      process.exitCode = 1
    }
  }
  await farEnd.stop()
  for (const { title, shows, row } of TABLES) {
    const rows = results.filter(shows).map((result) => ({ Case: result.name, ...row(result) }))
    if (rows.length > 0) printTable(title, rows)
  }
}
