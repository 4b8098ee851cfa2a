// The token lives in this tab's session storage, which sandboxed stored pages cannot open.
const KEY = 'holdfast-token'
const DEADLINE_MS = 30_000

export const hasToken = () => sessionStorage.getItem(KEY) !== null
export const forgetToken = () => sessionStorage.removeItem(KEY)

/** Takes a token, or a link that holds one. */
export function keepToken(text) {
  sessionStorage.setItem(KEY, /[\da-f]{64}/.exec(text)?.[0] ?? '')
}

const authorization = () => `Bearer ${sessionStorage.getItem(KEY)}`

export class Refused extends Error {
  constructor(status, answer) {
    super(answer?.error?.message ?? `The peer answered with status ${status}`)
    this.status = status
  }
}

export async function ask(path) {
  const response = await fetch(path, {
    headers: { authorization: authorization() },
    signal: AbortSignal.timeout(DEADLINE_MS),
  })
  const answer = await response.json()
  if (!response.ok) throw new Refused(response.status, answer)
  return answer
}

/** Unlike fetch, XMLHttpRequest tells how far an upload has come. */
export function upload(path, body, onProgress) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest()
    request.open('PUT', path)
    request.responseType = 'json'
    request.setRequestHeader('authorization', authorization())
    request.upload.onprogress = ({ loaded, total }) => onProgress(loaded / (total || 1))
    request.onerror = () => reject(new Error('The upload broke off'))
    request.onload = () =>
      request.status === 200
        ? resolve(request.response)
        : reject(new Refused(request.status, request.response))
    request.send(body)
  })
}
