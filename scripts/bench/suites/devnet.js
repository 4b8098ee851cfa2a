// Hundreds of peers beside as many bare libp2p nodes. BENCH_DEVNETS=memory:50,tcp:30 picks other sizes.
import { execFileSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { printTable } from '../table.js'

const CONTESTANT = fileURLToPath(new URL('../devnet/contestant.js', import.meta.url))
const MEASURES = [
  ['ready in', 'readyMs', (ms) => `${(ms / 1000).toFixed(1)} s`, '3×'],
  ['CPU until then', 'startCpuMs', (ms) => `${(ms / 1000).toFixed(1)} s`, ''],
  ['peak memory', 'memory', (bytes) => `${Math.round(bytes / 1e6)} MB`, '2×'],
  ['idle CPU', 'idleShare', (share) => `${Math.round(100 * share)}% of a core`, '1.5×'],
  ['connections', 'connections', String, ''],
]

export default function devnet() {
  for (const plan of (process.env.BENCH_DEVNETS ?? 'memory:300,tcp:200').split(',')) {
    const [transport, peers] = plan.split(':')
    const [bare, holdfast] = ['bare', 'holdfast'].map((kind) =>
      JSON.parse(
        execFileSync(process.execPath, [CONTESTANT, kind, peers, transport], {
          stdio: ['ignore', 'pipe', 2],
        }),
      ),
    )
    printTable(
      `${peers} peers over ${transport}`,
      MEASURES.map(([measure, key, format, aim]) => ({
        measure,
        'bare libp2p': format(bare[key]),
        Holdfast: format(holdfast[key]),
        ratio: `${(holdfast[key] / bare[key]).toFixed(2)}×`,
        'aim, at most': aim,
      })),
    )
    printTable('Written by one peer and read back by another', [holdfast.trips])
    if (Object.values(holdfast.trips).some((trip) => trip.startsWith('FAILED'))) process.exitCode = 1
  }
}
