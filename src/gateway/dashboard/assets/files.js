import { ask, hasToken, upload } from './api.js'
import {
  byId,
  counted,
  element,
  formatBytes,
  formatCount,
  muted,
  pill,
  pips,
  shortId,
  show,
  table,
} from './dom.js'

const FILES_SHOWN = 100
/** Asking a file's holders costs traffic. */
const STATUS_KEPT_MS = 10_000

let files = []
const statuses = new Map()
const justStored = []

export async function refreshFiles() {
  const all = await ask('/v1/files')
  const recency = ({ id }) => justStored.indexOf(id)
  files = all.sort((a, b) => recency(b) - recency(a)).slice(0, FILES_SHOWN)
  byId('file-count').textContent =
    (all.length > files.length ? `${files.length} of ` : '') + formatCount(all.length)
  draw()
}

/** Asks after the file whose status is oldest, if that is due. Resolves to whether there was one. */
export async function refreshOneStatus() {
  const askedAt = ({ id }) => statuses.get(id)?.askedAt ?? 0
  const [file] = files.filter(({ expired }) => !expired).sort((a, b) => askedAt(a) - askedAt(b))
  if (file === undefined || Date.now() - askedAt(file) < STATUS_KEPT_MS) return false
  const report = await ask(`/v1/files/${file.id}`).catch(({ message }) => ({ failure: message }))
  statuses.set(file.id, { report, askedAt: Date.now() })
  draw()
  return true
}

function draw() {
  const rows = files.map((file) => ({ ...file, report: statuses.get(file.id)?.report }))
  show('files', rows, () =>
    table(
      ['Name', 'Size', 'Class', 'Held by', 'Expires', 'Id', ''],
      rows.map(cellsOf),
      'This peer has stored nothing yet.',
    ),
  )
}

function cellsOf({
  id,
  name,
  type,
  size,
  encrypted,
  expired,
  expiresAt,
  expiresSoon,
  endEpoch,
  report,
  class: className,
}) {
  const slash = type === 'folder' ? '/' : ''
  return [
    element(
      'a',
      { href: `/v1/blobs/${id}${slash}`, target: '_blank', rel: 'noopener noreferrer' },
      (name || 'unnamed') + slash,
    ),
    formatBytes(size),
    [className, encrypted && pill('member', 'encrypted')],
    expired ? muted('expired') : piecesOf(report),
    [
      element(
        'span',
        { title: `When epoch ${endEpoch} begins` },
        new Date(expiresAt).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'short' }),
      ),
      expiresSoon && pill('warn', `epoch ${endEpoch}`),
    ],
    shortId(id),
    element('button', { class: 'link', onclick: ({ target }) => copy(id, target) }, 'Copy id'),
  ]
}

function piecesOf(report) {
  if (report === undefined) return muted('asking…')
  if (report.failure) return element('span', { class: 'bad', title: report.failure }, 'unknown')
  const { pieces, peers, safety } = report
  return element(
    'span',
    { title: safety.summary },
    `${counted(peers.holding, 'peer')}, can lose ${peers.canLose} `,
    pips(pieces.held, pieces.wanted, safety.level),
    `${pieces.held}/${pieces.wanted}`,
    pill(safety.level, safety.level.replace('-', ' ')),
  )
}

async function copy(id, button) {
  try {
    await navigator.clipboard.writeText(id)
    button.textContent = 'Copied'
  } catch {
    prompt('Copy the id:', id)
  }
}

/** `read` resolves to a File, or to a form that holds a folder's files. */
async function store(name, read) {
  const bar = element('progress', { value: 0, max: 1 })
  const row = element('li', {}, `Storing ${name}`, bar)
  byId('uploads').append(row)
  const terms = {
    name,
    class: byId('class').value,
    epochs: byId('epochs').value,
    encrypt: byId('encrypt').checked,
  }
  try {
    const body = await read()
    const route = body instanceof FormData ? '/v1/folders?escaped=true&' : '/v1/files?'
    const { id } = await upload(route + new URLSearchParams(terms), body, (share) => (bar.value = share))
    justStored.push(id)
    await refreshFiles()
    row.remove()
  } catch ({ message }) {
    const dismiss = element('button', { class: 'link', onclick: () => row.remove() }, 'Dismiss')
    row.replaceChildren(
      element('span', { class: 'bad', role: 'alert' }, `${name} was not stored: ${message} `),
      dismiss,
    )
  }
}

async function addFolder(form, folder, prefix = '') {
  const reader = folder.createReader()
  for (let batch; (batch = await new Promise(reader.readEntries.bind(reader))).length > 0;) {
    for (const entry of batch) {
      const path = prefix + encodeURIComponent(entry.name)
      if (entry.isDirectory) {
        form.append(`${path}/`, '')
        await addFolder(form, entry, `${path}/`)
      } else form.append(path, await new Promise(entry.file.bind(entry)), 'file')
    }
  }
  return form
}

export function acceptUploads() {
  const picker = byId('picker')
  byId('choose').addEventListener('click', () => picker.click())
  picker.addEventListener('change', () => {
    for (const file of picker.files) store(file.name, () => file)
    picker.value = ''
  })
  for (const type of ['dragover', 'dragleave', 'drop']) {
    document.addEventListener(type, (event) => {
      event.preventDefault()
      document.body.classList.toggle('dragging', type === 'dragover')
    })
  }
  document.addEventListener('drop', ({ dataTransfer }) => {
    for (const item of hasToken() ? dataTransfer.items : []) {
      const [entry, file] = [item.webkitGetAsEntry(), item.getAsFile()]
      if (entry?.isDirectory) store(entry.name, () => addFolder(new FormData(), entry))
      else if (file) store(file.name, () => file)
    }
  })
}
