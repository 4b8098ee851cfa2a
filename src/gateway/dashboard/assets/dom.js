// Everything on the page is built from elements and text, so a name can never become markup.

export const byId = (id) => document.getElementById(id)

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith('on')) node.addEventListener(name.slice(2), value)
    else node.setAttribute(name, value)
  }
  node.append(...children.flat().filter((child) => child !== false))
  return node
}

export function element(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children)
}

export function shape(tag, attributes, ...children) {
  return fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children)
}

const shown = new Map()

/** Draws only when `data` has changed, so that focus and selections survive. */
export function show(id, data, draw) {
  const text = JSON.stringify(data)
  if (shown.get(id) === text) return
  shown.set(id, text)
  byId(id).replaceChildren(...[draw(data)].flat().filter((child) => child !== false))
}

export function table(heads, rows, ifEmpty) {
  if (rows.length === 0) return element('p', { class: 'empty' }, ifEmpty)
  const row = (tag) => (cells) =>
    element(
      'tr',
      {},
      cells.map((cell) => element(tag, {}, cell)),
    )
  return element(
    'table',
    {},
    element('thead', {}, row('th')(heads)),
    element('tbody', {}, rows.map(row('td'))),
  )
}

export const muted = (text) => element('span', { class: 'muted' }, text)
export const pill = (tone, text) => element('span', { class: `pill ${tone}` }, text)
export const shortId = (id) => element('code', { title: id }, `${id.slice(0, 10)}…${id.slice(-6)}`)

export function tile(figure, unit, note) {
  return [
    element('p', { class: 'figure' }, figure, ' ', element('small', {}, unit)),
    element('p', {}, muted(note)),
  ]
}

const MAX_PIPS = 20

/** A row of marks, of which so many of the total are lit. */
export function pips(lit, total, tone) {
  const length = Math.min(total, MAX_PIPS)
  const marks = Array.from({ length }, (_, at) =>
    element('i', { class: at < (lit * length) / total ? 'on' : '' }),
  )
  return element('span', { class: `pips ${tone}` }, marks)
}

export const formatCount = (count) => count.toLocaleString('en')

export const counted = (count, noun) => `${formatCount(count)} ${noun}${count === 1 ? '' : 's'}`

export function formatBytes(bytes) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(1, bytes)) / 10))
  return `${(bytes / 1024 ** power).toFixed(power && 1)} ${['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'][power]}`
}
