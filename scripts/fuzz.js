// `npm run fuzz -- [--seed S] [--effort N] [FILTER]` runs test/fuzz with more cases than `npm test` does.
import { spawnSync } from 'node:child_process'
import { randomInt } from 'node:crypto'
import { parseArgs } from 'node:util'

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seed: { type: 'string', default: String(randomInt(2 ** 31)) },
    effort: { type: 'string', default: '20' },
  },
})
if (!/^\d+$/.test(values.seed) || !/^[1-9]\d*$/.test(values.effort)) {
  console.error('--seed and --effort take whole numbers, and the effort is at least 1')
  process.exit(2)
}

console.log(`Seed ${values.seed}, effort ${values.effort}`)
const { status } = spawnSync(
  process.execPath,
  [
    'node_modules/vitest/vitest.mjs',
    'run',
    `test/fuzz/${positionals[0] ?? ''}`,
    `--testTimeout=${120_000 * values.effort}`,
  ],
  { stdio: 'inherit', env: { ...process.env, FUZZ_SEED: values.seed, FUZZ_EFFORT: values.effort } },
)
process.exit(status ?? 1)
