// A case is LINE:VERB:CLASS:SIZE, and may end in a twist: an outage, `key` or `cap`.
import { byteSize } from '../../../dist/cli/arguments.js'
import { parseLine } from '../../../dist/cli/devnet/lines.js'
import { CLASS_NAMES } from '../../../dist/files/storage-class.js'

export const OUTAGES = ['stall', 'reset', 'move']

/** The least useful share, in per cent. */
const AIMS = {
  'cable:put:blob:12MB': 70,
  'cable:put:chunks:4MB': 60,
  'cable:put:archive:4MB': 50,
  'cable:get:blob:32MB': 80,
  'dsl:put:blob:4MB': 70,
  'dsl:get:blob:16MB': 80,
}

const GROUPS = {
  shares: Object.keys(AIMS),
  outages: OUTAGES.flatMap((outage) => [`cable:put:blob:6MB:${outage}`, `cable:get:blob:16MB:${outage}`]),
  keys: ['cable:put:blob:12MB:key', 'dsl:put:blob:4MB:key'],
  extremes: [
    ...['50/0.8/0.8:put:blob:3MB', '50/0.8/0.8:get:blob:3MB'],
    ...['600/20/5:put:blob:12MB', '600/20/5:get:blob:32MB'],
    ...['600/0.8/0.8:put:blob:3MB', '600/0.8/0.8:get:blob:3MB'],
    ...['0/0.8/0.8:put:blob:3MB:cap', '0/0.8/0.8:get:blob:3MB:cap'],
  ],
}

/** From a list of groups and cases, with commas between them. */
export function casesOf(list = Object.keys(GROUPS).join()) {
  return list
    .split(',')
    .flatMap((name) => GROUPS[name] ?? name)
    .map(parseCase)
}

function parseCase(name) {
  const [line, verb, className, size = '', twist] = name.split(':')
  const isKnown =
    ['put', 'get'].includes(verb) &&
    CLASS_NAMES.includes(className) &&
    [undefined, 'key', 'cap', ...OUTAGES].includes(twist)
  if (!isKnown || line === 'none')
    throw new Error(
      `Give ${Object.keys(GROUPS).join(', ')} or a case like dsl:put:blob:4MB:stall, not ${name}`,
    )
  return { name, line: parseLine(line), verb, className, size: byteSize(size), twist, aim: AIMS[name] }
}
