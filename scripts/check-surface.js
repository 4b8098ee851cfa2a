// Compares what programs and other peers can rely on with its record. `--record` writes the record anew.
import { readFileSync, writeFileSync } from 'node:fs'
import { commandSurface, routeSurface } from './surface/faces.js'
import { librarySurface } from './surface/library.js'
import { protocolSurface, schemaSurface } from './surface/wire.js'

const RECORD = 'test/release/surface.txt'

const parts = [librarySurface(), commandSurface(), routeSurface(), schemaSurface(), protocolSurface()]
const current = new Set((await Promise.all(parts)).flat().sort())

if (process.argv.includes('--record')) writeFileSync(RECORD, [...current, ''].join('\n'))
const recorded = new Set(readFileSync(RECORD, 'utf8').split(/\r?\n/).filter(Boolean))
const gone = [...recorded].filter((line) => !current.has(line))
const added = [...current].filter((line) => !recorded.has(line))

for (const line of gone) console.error(`- ${line}`)
for (const line of added) console.error(`+ ${line}`)
if (gone.length > 0)
  console.error('\nA line with - may break programs, peers or stored data of an earlier release.')
if (gone.length + added.length > 0) {
  console.error('If all of this is compatible and meant to last, run: npm run check:surface -- --record')
  process.exitCode = 1
} else console.log(`All ${current.size} lines of the public surface are as recorded.`)
