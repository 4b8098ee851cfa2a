// Damages each kind of file in a member's folder in each way. `npm test` has the cases that differ most.
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { collect } from '../support/data.js'
import { HARMS, KINDS } from './harm.js'
import { copyOf, digestsOfPieces, filledDevnet, SLOWLY, startWhateverItTakes, VICTIM } from './support.js'

const FOLDERS = { 'the index': (dir) => join(dir, 'index'), 'the pieces': (dir) => join(dir, 'pieces') }
const CASES = [
  ...Object.entries(KINDS).flatMap(([kind, find]) => Object.keys(HARMS).map((harm) => [kind, harm, find])),
  ...Object.entries(FOLDERS).flatMap(([kind, find]) => ['is removed', 'is an older copy'].map((harm) => [kind, harm, find])),
]
/** These lose nothing: the first three have not changed, and a count that is behind is what a power cut leaves. */
const HARMLESS = ['the marker', 'the identity', 'the record', 'the count of writes']

it.each(CASES)(
  '%s %s',
  async (kind, harm, find) => {
    const { net, dir, older, expectAll } = await filledDevnet()
    const saved = copyOf(dir)
    const before = digestsOfPieces(dir)
    HARMS[harm](find(dir), find(older))
    const intact = digestsOfPieces(dir).filter((piece) => before.includes(piece))

    const said = await startWhateverItTakes(net, VICTIM, join(saved, 'identity.key'))
    const { pieces, ledger } = net.at(VICTIM).running
    // A piece is checked when it is read, as the scrub does within a minute of the start.
    for (const key of await collect(pieces.keys({}))) await pieces.getAll(key).catch(() => undefined)
    said.push(...net.peers[VICTIM].info().warnings)
    expect(said.length > 0, said.join()).toBe(!(harm === 'is an older copy' && HARMLESS.includes(kind)))
    await expect.poll(() => ledger.recovery.isComplete, SLOWLY).toBe(true)
    expect(digestsOfPieces(dir)).toEqual(expect.arrayContaining(intact))

    await net.settle()
    await net.stopPeer(1)
    await expectAll()
    await net.peers[0].put('the victim votes again')
  },
  240_000,
)
