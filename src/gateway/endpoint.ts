import { rename, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { utf8 } from '../base/bytes.ts'
import { ensure, systemCode } from '../base/errors.ts'
import { readTextIfPresent, replaceFile } from '../store/disk.ts'

/** How commands reach a running peer. It lies in the peer's folder, readable by its owner alone. */
export interface Endpoint {
  api: string
  token: string
  pid: number
  /** 1 if the peer gives proofs. Release 0.1.0 wrote none. */
  version?: number
}

/** A browser never sends the part after `#`, so the token stays out of logs and referrers. */
export function dashboardLink({ api, token }: Pick<Endpoint, 'api' | 'token'>): string {
  return `${api}/#token=${token}`
}

/** The header in which a command tells how long a chunked upload should turn out. */
export const EXPECTED_LENGTH = 'holdfast-expected-length'

/** The header that ties an upload to the stream of its progress. */
export const TRANSFER = 'holdfast-transfer'

const FILE = 'api.json'
const SPARE = 'api.spare'

export function writeEndpoint(dir: string, endpoint: Endpoint): Promise<void> {
  return replaceFile(join(dir, FILE), utf8(`${JSON.stringify({ ...endpoint, version: 1 })}\n`))
}

export async function removeEndpoint(dir: string): Promise<void> {
  for (const name of [FILE, SPARE]) await rm(join(dir, name), { force: true })
}

/** Takes the file out of use, but keeps its block of a full disk for the next start. */
export async function retireEndpoint(dir: string): Promise<void> {
  await rename(join(dir, FILE), join(dir, SPARE)).catch(() => removeEndpoint(dir))
}

/** A peer that was killed leaves its file behind, so only its proof shows that it runs. */
export async function readEndpoint(dir: string): Promise<Endpoint | undefined> {
  try {
    const endpoint = JSON.parse((await readTextIfPresent(join(dir, FILE))) ?? '') as Endpoint
    return URL.canParse(endpoint.api) ? endpoint : undefined
  } catch (error) {
    ensure(systemCode(error) !== 'EACCES', 'UNAUTHORIZED', `${dir} is another user's; run this as that user`)
    return undefined
  }
}
