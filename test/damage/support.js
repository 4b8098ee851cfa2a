import { cpSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'vitest'
import { repairFolder } from '../../src/peer/repair.ts'
import { expectBelongings, storeBelongings } from '../support/belongings.js'
import { scratchFolder } from '../support/cleanup.js'
import { digest } from '../support/data.js'
import { startDevnet } from '../support/devnet.js'
import { pieceFiles } from './harm.js'

export const VICTIM = 3
export const SLOWLY = { timeout: 60_000 }

export function copyOf(dir) {
  const copy = scratchFolder()
  cpSync(dir, copy, { recursive: true })
  return copy
}

export function digestsOfPieces(dir) {
  return pieceFiles(dir).map((path) => digest(readFileSync(path)))
}

/**
 * Four members with one of everything, twice. The victim is stopped, with the first lot in a table of its index
 * and the second in the log. `older` is a copy of its folder from between the two.
 */
export async function filledDevnet() {
  const net = await startDevnet({ peers: 4, shards: 4, challengeMs: 1000 })
  const [owner] = net.peers
  const store = (seed) => storeBelongings(owner, { scratch: scratchFolder(), seed })
  const dir = net.dirOf(VICTIM)
  const lots = [await store('first')]
  await net.stopPeer(VICTIM)
  const older = copyOf(dir)
  await net.startPeer(VICTIM)
  lots.push(await store('second'))
  await net.stopPeer(VICTIM)
  const expectAll = () => Promise.all(lots.map((lot) => expectBelongings(owner, lot)))
  return { net, dir, older, expectAll }
}

/** Follows the advice that each refusal gives, and resolves to the refusals and the peer's warnings. */
export async function startWhateverItTakes(net, index, savedKey) {
  const dir = net.dirOf(index)
  const said = []
  const refusal = await net.startPeer(index).catch((error) => error)
  if (refusal !== undefined) {
    expect(refusal).toMatchObject({
      code: 'INVALID_DIR',
      message: expect.stringMatching(/`holdfast (repair|identity)/),
    })
    said.push(refusal.message)
    await repairFolder(dir).catch((error) => {
      expect(error.message).toContain('holdfast identity import')
      cpSync(savedKey, join(dir, 'identity.key'))
    })
    await net.startPeer(index)
  }
  return [...said, ...net.peers[index].info().warnings]
}
