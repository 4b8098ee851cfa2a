import { randomInt } from 'node:crypto'
import { parseArgs } from 'node:util'
import { FAULTS } from './faults.js'
import { WEAKENINGS } from './weakenings.js'

const USAGE = `npm run chaos -- [--seed S] [--minutes M] [--peers N] [--faults A,B] [--weaken NAME]

  --seed     fixes the identities, the load and the order of the faults; random by default
  --minutes  no storm of faults begins after so long; 1 by default
  --peers    storage peers at the start, from 4 to 10; 7 by default
  --faults   all by default: ${Object.keys(FAULTS).join(', ')}
  --weaken   plants a fault in the product, so the run should fail: ${Object.keys(WEAKENINGS).join(', ')}`

function refuse(reason) {
  console.error(`${reason}\n\n${USAGE}`)
  process.exit(2)
}

function parse() {
  const text = { type: 'string' }
  try {
    return parseArgs({ options: { seed: text, minutes: text, peers: text, faults: text, weaken: text } })
      .values
  } catch (error) {
    refuse(error.message)
  }
}

export function readOptions() {
  const { seed = String(randomInt(1e6)), weaken: weakening, ...given } = parse()
  const [minutes, peers] = [Number(given.minutes ?? 1), Number(given.peers ?? 7)]
  const faults = given.faults?.split(',') ?? WEAKENINGS[weakening]?.faults ?? Object.keys(FAULTS)
  if (!(minutes > 0 && minutes < Infinity)) refuse('--minutes takes a number above 0')
  if (!(Number.isInteger(peers) && peers >= 4 && peers <= 10))
    refuse('--peers takes a whole number from 4 to 10')
  if (weakening !== undefined && !Object.hasOwn(WEAKENINGS, weakening))
    refuse(`There is no weakening "${weakening}"`)
  for (const name of faults) if (!Object.hasOwn(FAULTS, name)) refuse(`There is no fault "${name}"`)
  return { seed, minutes, peers, faults, weakening }
}
