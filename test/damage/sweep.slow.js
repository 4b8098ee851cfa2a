// Damages each kind of file in a member's folder in each way. `npm test` has the cases that differ most.
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { collect, digest, seededBytes } from '../support/data.js'
import { HARMS, KINDS } from './harm.js'
import { copyOf, digestsOfPieces, filledDevnet, SLOWLY, startWhateverItTakes, VICTIM } from './support.js'

const OF_FOLDERS = ['is removed', 'is an older copy']
const CASES = [
  ...Object.entries(KINDS).map(([kind, find]) => [kind, find, Object.keys(HARMS)]),
  ['the folder index/', (dir) => join(dir, 'index'), OF_FOLDERS],
  ['the folder pieces/', (dir) => join(dir, 'pieces'), OF_FOLDERS],
]
/** An older copy of these is no damage: three have not changed, and a power cut may leave the count behind. */
const TIMELESS = ['the marker', 'the identity', 'the record', 'the count of writes']

it.each(CASES)(
  'a member survives all harm to %s, says so, and loses no intact piece',
  async (kind, find, harms) => {
    const { net, dir, older: first, expectAll } = await filledDevnet()
    const [owner] = net.peers
    await net.startPeer(VICTIM)
    for (const harm of harms) {
      await net.stopPeer(VICTIM)
      const older = copyOf(dir)
      await net.startPeer(VICTIM)
      const bytes = seededBytes(100_000, harm)
      const { id } = await owner.put(bytes)
      await net.settle()
      await net.stopPeer(VICTIM)

      const before = digestsOfPieces(dir)
      HARMS[harm](find(dir), find(older))
      const intact = digestsOfPieces(dir).filter((piece) => before.includes(piece))
      const said = await startWhateverItTakes(net, VICTIM, join(first, 'identity.key'))
      const { pieces, ledger } = net.at(VICTIM).running
      // A piece is checked when it is read, as by the scrub.
      for (const key of await collect(pieces.keys({}))) await pieces.getAll(key).catch(() => undefined)
      said.push(...net.peers[VICTIM].info().warnings)
      expect(said.length > 0, `${harm}: ${said.join()}`).toBe(
        !(harm === 'is an older copy' && TIMELESS.includes(kind)),
      )
      await expect.poll(() => ledger.recovery.isComplete, SLOWLY).toBe(true)
      expect(digestsOfPieces(dir), harm).toEqual(expect.arrayContaining(intact))

      await net.settle()
      expect(await owner.status(id), harm).toMatchObject({ pieces: { held: 4 } })
      expect(digest(await net.peers[VICTIM].getBytes(id))).toBe(digest(bytes))
    }
    await net.stopPeer(1)
    await expectAll()
    await owner.put('the ledger needs its vote')
  },
  600_000,
)
