import { readdirSync, readFileSync } from 'node:fs'
import { basename } from 'node:path'
import { pathToFileURL } from 'node:url'
import { protocolId } from '../../dist/net/method.js'
import { FORMAT } from '../../dist/store/format.js'

const filesIn = (folder, pattern) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => pattern.test(name))
    .map((name) => `${folder}/${name}`)

/** Every field of every message, sent or stored. */
export function schemaSurface() {
  return filesIn('protocols', /\.proto$/).flatMap((file) => {
    const text = readFileSync(file, 'utf8').replace(/\/\/.*/g, '')
    const path = [basename(file, '.proto')]
    return [...text.matchAll(/(?:message|enum|oneof) (\w+) \{|(\})|([^;{}]+);/g)].flatMap(
      ([, opened, closed, field]) => {
        if (opened) path.push(opened)
        if (closed) path.pop()
        return field && path.length > 1
          ? [`schema ${path.join('.')} ${field.trim().replace(/\s+/g, ' ')}`]
          : []
      },
    )
  })
}

/** The methods, topics and ledger calls, with the messages that they carry; the tables of the ledger's state. */
export async function protocolSurface() {
  const modules = async (pattern) =>
    (await Promise.all(filesIn('dist', pattern).map((file) => import(pathToFileURL(file))))).flatMap(
      Object.entries,
    )
  const codecs = await modules(/^(generated.*|base.codec)\.js$/)
  const nameOf = ({ decode }) => codecs.find(([, codec]) => codec.decode === decode)?.[0] ?? 'bytes'
  const lineOf = ([, item]) => {
    if (item.protocol && item.request) {
      const { name, request, response, maxRequestBytes, maxResponseBytes } = item
      return `method ${protocolId(item.protocol)} ${name}: ${nameOf(request)} (${maxRequestBytes}) to ${nameOf(response)} (${maxResponseBytes})`
    }
    if (item.payload && item.apply) return `call ${item.name}: ${nameOf(item.payload)}`
    if (item.prefix && item.codec) return `table ${item.prefix}: ${nameOf(item.codec)}`
    return item.maxBytes && item.name ? `topic ${item.name} (${item.maxBytes})` : []
  }
  return [
    `folder format ${FORMAT}`,
    ...(await modules(/(protocol|dial-back|punch.*|ledger[\\/].*|log-history)\.js$/)).flatMap(lineOf),
  ]
}
