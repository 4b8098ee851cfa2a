// `npm run bench -- NAME...` runs suites/NAME.js, whose default export measures and prints. No name runs all.
import { readdirSync } from 'node:fs'
import { availableParallelism, cpus } from 'node:os'
import { basename } from 'node:path'
import { installRivals } from './rivals.js'

const folder = new URL('suites/', import.meta.url)
const suites = readdirSync(folder)
  .filter((file) => file.endsWith('.js'))
  .map((file) => basename(file, '.js'))
const wanted = process.argv.length > 2 ? process.argv.slice(2) : suites

const unknown = wanted.filter((name) => !suites.includes(name))
if (unknown.length > 0) {
  console.error(`There is no suite ${unknown.join(' or ')}. Choose from: ${suites.join(', ')}`)
  process.exit(1)
}

installRivals()
console.log(`${cpus()[0]?.model}, ${availableParallelism()} cores, Node ${process.version}`)
for (const name of wanted) {
  const { default: suite } = await import(new URL(`${name}.js`, folder))
  await suite()
}
