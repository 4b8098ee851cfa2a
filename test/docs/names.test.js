// Whatever the documents name must exist. Commands, flags and routes are looked up in the recorded surface.
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { describe, expect, test } from 'vitest'

const read = (path) => readFileSync(path, 'utf8')
const pagesIn = (folder) =>
  readdirSync(folder)
    .filter((name) => name.endsWith('.md'))
    .map((name) => join(folder, name))
const found = (text, pattern) => [...text.matchAll(pattern)].map(([, part]) => part)
const proseOf = (page) => read(page).replace(/^```.*?^```/gms, '')
const anchorsOf = (page) =>
  found(proseOf(page), /^#+ (.*)/gm).map((heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  )

const MANUAL = ['README.md', ...pagesIn('docs')]
const SURFACE = read('test/release/surface.txt')
const COMMANDS = found(SURFACE, /^command holdfast((?: [a-z][\w-]*)+)$/gm)
  .map((words) => words.trim())
  .filter((words) => !words.includes(' argument '))
const FLAGS = found(SURFACE, /^command .*? (--[\w-]+)/gm)
const ROUTES = found(SURFACE, /^route \w+ (\S+) (?:is open|needs the token)$/gm)
const SCRIPTS = Object.keys(JSON.parse(read('package.json')).scripts)

describe.each([...MANUAL, ...pagesIn('protocols')])('%s', (page) => {
  test('links to files and headings that exist', () => {
    const broken = found(proseOf(page), /\]\((?!https?:)([^)]+)\)/g).filter((link) => {
      const [path, anchor] = link.split('#')
      const target = path ? join(dirname(page), path) : page
      return !existsSync(target) || (anchor !== undefined && !anchorsOf(target).includes(anchor))
    })
    expect(broken).toEqual([])
  })

  test('names paths that exist', () => {
    const paths = found(proseOf(page), /`((?:src|test|scripts|protocols|docs)\/[a-z\d./-]*)`/g)
    expect(paths.filter((path) => !existsSync(path))).toEqual([])
  })
})

describe.each(MANUAL)('%s', (page) => {
  const text = read(page)

  test('names npm scripts and benchmarks that exist', () => {
    expect(SCRIPTS).toEqual(expect.arrayContaining(found(text, /npm run ([\w:]+)/g)))
    const suites = found(text, /npm run bench -- ([a-z][\w-]*)/g)
    expect(suites.filter((name) => !existsSync(`scripts/bench/suites/${name}.js`))).toEqual([])
  })

  test('names commands and flags that exist', () => {
    const named = found(text, /(?:^|[`(])holdfast ([a-z][\w-]*)/gm)
    expect(COMMANDS).toEqual(expect.arrayContaining(named))
    // The flags on this page are those of the test tools.
    if (page === join('docs', 'testing.md')) return
    const flags = found(text.replace(/(?:docker run|NODE_OPTIONS=)[^`\n]*/g, ''), /[\s`[](--[a-z][\w-]*)/g)
    expect(flags.filter((flag) => ![...FLAGS, '--help'].includes(flag))).toEqual([])
  })

  test('names routes that exist', () => {
    const shapeOf = (route) => route.replace(/\{\w+\}|\b[A-Z]+\b/g, '*')
    const shapes = ROUTES.map(shapeOf)
    const routes = found(text, /[ `](\/v1[\w/-]*)/g)
    expect(routes.filter((route) => !shapes.includes(shapeOf(route)))).toEqual([])
  })
})

test('the README links to every page', () => {
  const linked = found(read('README.md'), /\]\((docs\/[\w-]+\.md)/g).map((link) => join(link))
  expect(linked).toEqual(expect.arrayContaining(pagesIn('docs')))
})
