import type { FastifyRequest } from 'fastify'
import mime from 'mime'
import type { Attributes } from '../../files/storage-class.ts'

export type Headers = Record<string, string | undefined>

const MEDIA_TYPE = /^[\w.+-]+\/[\w.+-]+( *;[ -~]*)?$/
const MAX_TYPE_LENGTH = 255

/** Names and attributes come from strangers, and only plain text may enter a header. */
export function isHeaderText(text: string): boolean {
  return /^[ -~]{0,4096}$/.test(text)
}

export function percentEncoded(text: string): string {
  return [...Buffer.from(text)]
    .map((byte) => {
      const character = String.fromCharCode(byte)
      return /[\w.~-]/.test(character) ? character : `%${byte.toString(16).toUpperCase().padStart(2, '0')}`
    })
    .join('')
}

/** The stored type, or else the one that the name suggests. */
export function headersOf({ name, contentType }: Attributes = { name: '', contentType: '' }): Headers {
  const guess = mime.getType(name)?.replace(/^text\/.*/, '$&; charset=utf-8')
  return {
    'content-type': MEDIA_TYPE.test(contentType) ? contentType : guess,
    'content-disposition': name ? `inline; filename*=UTF-8''${percentEncoded(name)}` : undefined,
  }
}

/** The type worth storing with an upload: none for those that clients send when they know no better. */
export function declaredType(header = ''): string {
  const isEmpty = /^application\/(octet-stream|x-www-form-urlencoded|vnd\.holdfast\.)/i.test(header)
  return MEDIA_TYPE.test(header) && header.length <= MAX_TYPE_LENGTH && !isEmpty ? header : ''
}

/** Walrus answers with the type that the request accepts, or else with the one that it says it has. */
export function echoedType({ method, headers }: FastifyRequest): Headers {
  const { accept = '*' } = headers
  const type = accept.includes('*') ? (method === 'GET' ? headers['content-type'] : undefined) : accept
  return { 'content-type': type, vary: 'accept' }
}
