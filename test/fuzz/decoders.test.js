import { expect, it } from 'vitest'
import { DECODERS } from './decoders.js'
import { Mutator } from './mutator.js'
import { EFFORT, isCoded, SEED, shown, withinMemory } from './support.js'

const CASES = 200 * EFFORT

it.each(Object.entries(DECODERS))(
  'a mutant of %s is taken or refused with a code',
  async (_name, [sample, decoder]) => {
    const mutator = new Mutator(SEED)
    const kind = sample instanceof Uint8Array ? 'bytes' : typeof sample === 'string' ? 'text' : 'json'
    await decoder(sample)
    for (let tried = 0; tried < CASES; tried++) {
      const mutant = mutator[kind](sample)
      await withinMemory(
        () => shown(mutant),
        async () => {
          try {
            await decoder(mutant)
          } catch (error) {
            expect(isCoded(error), `${shown(mutant)} gave ${error.stack}`).toBe(true)
          }
        },
      )
    }
  },
)
