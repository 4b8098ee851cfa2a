import { join } from 'node:path'
import { ensure, HoldfastError } from '../base/errors.ts'
import type { Finding } from '../peer/diagnosis.ts'
import { isIdentityExposed, readIdentity } from '../peer/identity.ts'
import { checkFolder, REPAIR_ADVICE } from '../store/format.ts'
import { holderOf } from '../store/holder.ts'
import { checkIndex } from '../store/index-check.ts'
import { WriteCount } from '../store/write-count.ts'
import { ask } from './api-client.ts'
import { type Invocation, isDevnetFolder } from './invocation.ts'

/** Looks at the folder, which needs no running peer and changes nothing, and then asks the peer. */
export async function examine(invocation: Invocation): Promise<Finding[]> {
  const dir = isDevnetFolder(invocation.dir) ? join(invocation.dir, 'peers', '0') : invocation.dir
  const ofFolder = await orProblem('folder', () => examineFolder(dir))
  if (ofFolder.some(({ check, verdict }) => check === 'folder' && verdict === 'problem')) return ofFolder
  const ofPeer = await orProblem('peer', () => ask<Finding[]>(invocation, 'GET', '/v1/peer/doctor'))
  // A running peer has checked its index itself.
  const isStopped = ofPeer.some(({ check }) => check === 'peer') && (await holderOf(dir)) === undefined
  if (!isStopped) return [...ofFolder, ...ofPeer]
  const ofIndex = await examineIndex(dir)
  return [...ofFolder, ofIndex, ...(ofIndex.verdict === 'ok' ? ofPeer : [])]
}

async function examineIndex(dir: string): Promise<Finding> {
  const { faults } = await checkIndex(dir, await WriteCount.read(dir), Infinity)
  return faults.length === 0
    ? { check: 'index', verdict: 'ok', detail: 'its files pass their checksums' }
    : {
        check: 'index',
        verdict: 'problem',
        detail: `${faults.map(({ text }) => text).join('; ')}; ${REPAIR_ADVICE}`,
      }
}

async function examineFolder(dir: string): Promise<Finding[]> {
  const advice = 'mount its disk, give another --dir, or run `holdfast start --join INVITE`'
  ensure(await checkFolder(dir), 'INVALID_DIR', `${dir} holds no peer's data; ${advice}`)
  ensure(
    (await readIdentity(dir)) !== undefined,
    'INVALID_DIR',
    `${dir} has no identity.key; restore it with \`holdfast identity import\``,
  )
  return [
    { check: 'folder', verdict: 'ok', detail: dir },
    (await isIdentityExposed(dir))
      ? {
          check: 'identity',
          verdict: 'problem',
          detail: `others can read it; run chmod 600 ${join(dir, 'identity.key')}`,
        }
      : { check: 'identity', verdict: 'ok', detail: 'only its owner can read it' },
  ]
}

async function orProblem(check: string, look: () => Promise<Finding[]>): Promise<Finding[]> {
  try {
    return await look()
  } catch (error) {
    if (!(error instanceof HoldfastError) || error.code === 'ABORTED') throw error
    return [{ check, verdict: 'problem', detail: error.message }]
  }
}
