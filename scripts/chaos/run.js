// Runs real peer processes under load and faults, and checks what they acknowledged. See docs/testing.md.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { Checker } from './checker.js'
import { Cluster } from './cluster.js'
import { Dice } from './dice.js'
import { audit } from './health.js'
import { Load } from './load.js'
import { readOptions } from './options.js'
import { reportOf } from './report.js'
import { Storms } from './storms.js'

const LAST_WORDS_MS = 3000

const options = { ...readOptions(), dir: mkdtempSync(join(tmpdir(), 'holdfast-chaos-')) }
const checker = new Checker(join(options.dir, 'journal.jsonl'))
const cluster = new Cluster(options, checker)

function say(text) {
  console.error(`${(performance.now() / 1000).toFixed(0).padStart(5)} s  ${text}`)
  checker.note({ said: text })
}

async function runToTheEnd() {
  const run = { cluster, checker, say, dice: new Dice(options.seed) }
  say(`seed ${options.seed}, in ${options.dir}`)
  await cluster.found()
  run.load = new Load(run)
  await run.load.start()
  await run.load.probe(run.dice)
  const storms = new Storms(run, options.faults)
  const end = performance.now() + options.minutes * 60_000
  while (performance.now() < end) await storms.next()
  say('the faults have stopped')
  await run.load.stop()
  await audit(run)
}

async function noteLastWords() {
  const asking = cluster.all.map(async (remote) =>
    checker.note({ of: remote.name, info: await remote.ask('info') }),
  )
  await Promise.race([Promise.allSettled(asking), sleep(LAST_WORDS_MS)])
}

// A paused process would not notice that the runner has gone.
process.on('exit', () => void cluster.killAll())
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'])
  process.on(signal, () => checker.fail(`Stopped by ${signal}`))

const failure = await Promise.race([runToTheEnd().catch((error) => error), checker.failure])
if (failure !== undefined) await noteLastWords()
await cluster.killAll()
console.log(`\n${reportOf(checker)}\n`)
if (failure === undefined) {
  rmSync(options.dir, { recursive: true })
  console.log(`Passed, with seed ${options.seed}.`)
} else {
  const { code, where, message = failure, stack } = failure
  checker.note({ failure: message, stack })
  console.log(`FAILED, with seed ${options.seed}: ${code ? `${code} at ${where}: ` : ''}${message}`)
  console.log(`The journal, and each peer's log and folder, are in ${options.dir}`)
}
process.exit(failure === undefined ? 0 : 1)
