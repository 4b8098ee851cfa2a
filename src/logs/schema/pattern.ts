// A schema's patterns run on other people's machines, so they are matched without backtracking.
import { ensure, present } from '../../base/errors.ts'

type Node =
  | { type: 'atom'; source: string }
  | { type: 'anchor'; at: '^' | '$' }
  | { type: 'sequence' | 'choice'; parts: Node[] }
  | { type: 'repeat'; body: Node; min: number; max: number }

/** A state of Thompson's automaton. One without `accepts` takes no character. */
interface State {
  accepts?: RegExp
  anchor?: '^' | '$'
  next: State[]
}

/** The work that patterns may still do. Once it is below 0, none matches. */
export interface Budget {
  steps: number
}

const MAX_PATTERN_LENGTH = 256
const MAX_STATES = 1024
const TOKEN =
  /\((?:\?:?)?|\[(?:\\.|[^\]\\])*\]|\\(?:u\{[^}]*\}|u\w{4}|x\w{2}|c\w|.)|(?:[*+?]|\{\d+(?:,\d*)?\})\??|./gsu
const COUNTS: Record<string, [number, number]> = { '*': [0, Infinity], '+': [1, Infinity], '?': [0, 1] }

/** A regular expression whose cost is linear in the text. Throws `INVALID_INPUT` for what it cannot run. */
export class Pattern {
  readonly #source: string
  readonly #budget: Budget
  readonly #end: State = { next: [] }
  readonly #start: State
  #states = 0

  constructor(source: string, budget: Budget = { steps: Infinity }) {
    this.#budget = budget
    this.#source = source
    this.#demand(source.length <= MAX_PATTERN_LENGTH, `is over ${MAX_PATTERN_LENGTH} characters long`)
    // Versions of Node differ in the Unicode properties that they know.
    this.#demand(!source.match(/\\./gs)?.some((escape) => /p/i.test(escape)), 'uses a Unicode property')
    this.#demand(isRegExp(source), 'is no regular expression')
    this.#start = this.#build(this.#choice([...(source.match(TOKEN) ?? [])]), this.#end)
  }

  test(text: string): boolean {
    if (this.#budget.steps < 0) return false
    const characters = Array.from(text)
    this.#budget.steps -= characters.length
    let reached: State[] = []
    for (let at = 0; at <= characters.length; at++) {
      const states = new Set([...reached, this.#start])
      reached = []
      for (const { accepts, anchor, next } of states) {
        if (accepts !== undefined) {
          if (accepts.test(characters[at] ?? '')) reached.push(...next)
        } else if (anchor === undefined || at === (anchor === '^' ? 0 : characters.length)) {
          for (const state of next) states.add(state)
        }
      }
      if ((this.#budget.steps -= states.size) < 0) return false
      if (states.has(this.#end)) return true
    }
    return false
  }

  /** The validator tells patterns apart by it. */
  toString(): string {
    return this.#source
  }

  #choice(tokens: string[]): Node {
    const parts = [this.#sequence(tokens)]
    while (tokens.shift() === '|') parts.push(this.#sequence(tokens))
    return parts.length === 1 ? present(parts[0]) : { type: 'choice', parts }
  }

  #sequence(tokens: string[]): Node {
    const parts: Node[] = []
    while (![undefined, '|', ')'].includes(tokens[0])) {
      const body = this.#item(tokens)
      const counts = countsOf(tokens[0] ?? '')
      if (counts !== undefined) {
        tokens.shift()
        this.#demand(
          counts[1] <= 1 || !varies(body) || hasSeparator(body),
          'repeats a group that can match in many ways, which may run for ever; use a character class or a separator',
        )
      }
      parts.push(counts ? { type: 'repeat', body, min: counts[0], max: counts[1] } : body)
    }
    return { type: 'sequence', parts }
  }

  #item(tokens: string[]): Node {
    const token = present(tokens.shift())
    this.#demand(
      !/^(?:\(\?$|\\[1-9kbB])/.test(token),
      'uses a look-around, a named group, a word boundary or a back-reference',
    )
    if (token === '^' || token === '$') return { type: 'anchor', at: token }
    return token.startsWith('(') ? this.#choice(tokens) : { type: 'atom', source: token }
  }

  #build(node: Node, next: State): State {
    this.#demand(++this.#states <= MAX_STATES, 'repeats too much; use minLength and maxLength')
    switch (node.type) {
      case 'atom':
        return { accepts: matcherOf(node.source), next: [next] }
      case 'anchor':
        return { anchor: node.at, next: [next] }
      case 'sequence':
        return node.parts.reduceRight((after, part) => this.#build(part, after), next)
      case 'choice':
        return { next: node.parts.map((part) => this.#build(part, next)) }
      case 'repeat': {
        let first: State = { next: [next] }
        if (node.max === Infinity) first.next.push(this.#build(node.body, first))
        else for (let n = node.min; n < node.max; n++) first = { next: [this.#build(node.body, first), next] }
        for (let n = 0; n < node.min; n++) first = this.#build(node.body, first)
        return first
      }
    }
  }

  #demand(condition: boolean, complaint: string): void {
    ensure(condition, 'INVALID_INPUT', `The schema's pattern ${this.#source.slice(0, 60)} ${complaint}`)
  }
}

function isRegExp(source: string): boolean {
  try {
    new RegExp(source, 'u')
    return true
  } catch {
    return false
  }
}

function matcherOf(atom: string): RegExp {
  return new RegExp(`^${atom}$`, 'u')
}

function countsOf(token: string): [number, number] | undefined {
  const [, min, comma, max] = /^\{(\d+)(,?)(\d*)\}/.exec(token) ?? []
  if (min === undefined) return COUNTS[token.charAt(0)]
  return [Number(min), comma ? Number(max || Infinity) : Number(min)]
}

function varies(node: Node): boolean {
  if (node.type === 'repeat') return node.min !== node.max || varies(node.body)
  return node.type === 'choice' || (node.type === 'sequence' && node.parts.some(varies))
}

function atomsOf(node: Node): string[] {
  if (node.type === 'atom') return [node.source]
  if (node.type === 'anchor') return []
  return node.type === 'repeat' ? atomsOf(node.body) : node.parts.flatMap(atomsOf)
}

/** Whether each round takes a character that nothing else in it can, as in `(\.[a-z]+)*`. */
function hasSeparator(node: Node): boolean {
  const atoms = atomsOf(node).map(matcherOf)
  const separates = (part: Node): boolean =>
    part.type === 'atom' &&
    /^(?:\\\W|[^.[\\])$/u.test(part.source) &&
    atoms.filter((atom) => atom.test(part.source.slice(-1))).length === 1
  return node.type === 'sequence' && node.parts.some(separates)
}
