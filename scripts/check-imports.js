// Imports point down the layers, never up, and never run in a circle.
import { readdirSync, readFileSync } from 'node:fs'
import { posix, sep } from 'node:path'
import ts from 'typescript'

/** From the top down. Parts that share a line may not import each other. */
const LAYERS = [
  ['cli'],
  ['gateway', 'devnet', 'sim'],
  ['index.ts'],
  ['peer'],
  ['files'],
  ['blobs', 'chunks', 'archive', 'kv', 'logs'],
  ['upload'],
  ['ledger'],
  ['consensus'],
  ['net', 'store'],
  ['coding', 'crypto'],
  ['base', 'generated'],
]
const WITHOUT_IO = { consensus: ['net', 'store'] }

const root = process.argv[2] ?? 'src'
const partOf = (file) => file.split('/')[0]
const depthOf = (part) => LAYERS.findIndex((layer) => layer.includes(part))

function importsOf(file) {
  return ts
    .preProcessFile(readFileSync(posix.join(root, file), 'utf8'))
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName }) => posix.join(posix.dirname(file), fileName))
}

function* wrongDirections(graph) {
  for (const [file, targets] of graph) {
    const from = partOf(file)
    if (depthOf(from) < 0) yield `${file} belongs to no layer`
    for (const target of targets) {
      const to = partOf(target)
      const allowed = to === from || (depthOf(to) > depthOf(from) && !WITHOUT_IO[from]?.includes(to))
      if (!allowed) yield `${file} may not import ${target}`
    }
  }
}

function* circles(graph) {
  const done = new Set()
  function* visit(file, trail) {
    if (trail.includes(file)) yield `circle: ${[...trail.slice(trail.indexOf(file)), file].join(' -> ')}`
    else if (!done.has(file)) {
      for (const target of graph.get(file) ?? []) yield* visit(target, [...trail, file])
      done.add(file)
    }
  }
  for (const file of graph.keys()) yield* visit(file, [])
}

const graph = new Map(
  readdirSync(root, { recursive: true })
    .filter((file) => file.endsWith('.ts'))
    .map((file) => file.replaceAll(sep, '/'))
    .map((file) => [file, importsOf(file)]),
)
const problems = [...wrongDirections(graph), ...circles(graph)]
console.log(problems.join('\n') || `Imports of ${graph.size} files point down.`)
process.exitCode = problems.length > 0 ? 1 : 0
