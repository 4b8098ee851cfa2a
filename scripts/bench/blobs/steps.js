import { randomBytes } from 'node:crypto'
import { Ledger } from '../../../dist/ledger/ledger.js'
import { median } from '../measure.js'

const STEPS = ['Encode', 'Register', 'Send, check and sync', 'Certify', 'Publish']
const ROUNDS = 15

/** Where the time of a lone `put` of one blob goes. Its three ledger calls mark the steps. */
export async function stepsOfPut(client, size) {
  const { submit } = Ledger.prototype
  const rounds = []
  let marks
  Ledger.prototype.submit = async function timed(type, ...rest) {
    const mark = () => type.name.startsWith('blobs.') && marks.push(performance.now())
    mark()
    await submit.call(this, type, ...rest)
    mark()
  }
  try {
    for (let round = 0; round < ROUNDS; round++) {
      const bytes = randomBytes(size)
      marks = [performance.now()]
      await client.put(bytes)
      const [start, registering, registered, certifying, certified, , published] = marks
      rounds.push([start, registering, registered, certifying, certified, published])
    }
  } finally {
    Ledger.prototype.submit = submit
  }
  const timeOf = (step) => median(rounds.map((times) => times[step + 1] - times[step]))
  return Object.fromEntries(STEPS.map((name, step) => [name, `${timeOf(step).toFixed(1)} ms`]))
}
