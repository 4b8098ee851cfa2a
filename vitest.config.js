import { defineConfig } from 'vitest/config'

/** They replace modules or globals for good, or measure the heap, so each gets a process of its own. */
const INTRUSIVE = [
  'test/{fuzz,power}/*.test.js',
  'test/cli/words.test.js',
  'test/coding/pool.test.js',
  'test/consensus/simulation.test.js',
]

export default defineConfig({
  test: {
    // One devnet can keep two cores busy. With more at once, starved peers would trip each other's deadlines.
    maxWorkers: 2,
    testTimeout: 120_000,
    hookTimeout: 120_000,
    projects: [
      { extends: true, test: { name: 'alone', include: INTRUSIVE } },
      // Loading libp2p and compiling it anew for each file would take a quarter of the time.
      {
        extends: true,
        test: {
          name: 'together',
          include: ['test/**/*.test.js'],
          exclude: INTRUSIVE,
          isolate: false,
          // A process that runs many peers fills the usual young generation several times a second.
          execArgv: ['--max-semi-space-size=64'],
        },
      },
    ],
  },
})
