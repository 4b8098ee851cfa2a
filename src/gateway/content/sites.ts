import type { FastifyReply } from 'fastify'
import { entriesOf, type FolderEntry, isFolder, type Target } from '../../files/folders/folder.ts'
import type { Files } from '../../files/files.ts'
import { Type } from '../../files/folders/tree.ts'
import { formatLink, isSecret, parseLink } from '../../files/links.ts'
import { signalOf } from '../routes/routes.ts'
import { type Headers, percentEncoded } from './headers.ts'
import { type Html, html, sendPage } from './pages.ts'
import { sendFile } from './sending.ts'

export interface Address {
  id: string
  path?: string
}

/** Sends what an id and a path lead to. A folder is served as a web server would. */
export async function sendAddress(
  reply: FastifyReply,
  files: Files,
  { id, path = '' }: Address,
  headers?: Headers,
): Promise<FastifyReply> {
  const link = parseLink(id)
  const open = (inside: string): Promise<Target> => files.open(id, { path: inside, signal: signalOf(reply) })
  let target = await open(path)
  if (isFolder(target)) {
    if (reply.request.headers.accept === 'application/json') return reply.send(entriesOf(target, false))
    // Relative links in a folder's page need the slash.
    const [, route = '', query = ''] = /^([^?]*)(.*)$/s.exec(reply.request.url) ?? []
    if (!route.endsWith('/')) return reply.redirect(`./${route.split('/').at(-1) ?? ''}/${query}`, 308)
    if (target.place.tree.find(`${path}/index.html`)?.type !== Type.file)
      return sendPage(reply, `Index of /${path}`, listing(entriesOf(target, false), path !== ''))
    target = await open(`${path}/index.html`)
  }
  return sendFile(reply, target.content, {
    etag: formatLink(link) + (target.place ? `-${target.place.entry.position}` : ''),
    headers: { ...headers, vary: 'accept' },
    isSecret: isSecret(link),
  })
}

function listing(entries: FolderEntry[], hasParent: boolean): Html {
  const rows = entries.map(({ path, type, size, modifiedAt = '', target = '' }) => {
    const slash = type === 'folder' ? '/' : ''
    return html`<tr>
      <td><a href="./${percentEncoded(path)}${slash}">${path}${slash}</a> ${target && `→ ${target}`}</td>
      <td>${type === 'file' ? `${size.toLocaleString('en')} bytes` : ''}</td>
      <td>${modifiedAt.slice(0, 10)}</td>
    </tr>`
  })
  return html`<table>
    ${
      hasParent
        ? html`<tr>
            <td><a href="../">../</a></td>
          </tr>`
        : ''
    }${rows}
  </table>`
}
