// What the simulation's dishonest servers and readers do.
import { NO_BYTES } from '../../src/base/bytes.ts'
import { hash } from '../../src/crypto/hash.ts'
import { flipped } from '../../src/devnet/faults/fault.ts'
import { fieldsOf, isStamp, makeStamp } from '../../src/kv/stamps.ts'

const SKIPPED_COUNTER = 2 ** 40
const NOTHING = {
  stamp: NO_BYTES,
  proof: NO_BYTES,
  proofHash: NO_BYTES,
  macs: NO_BYTES,
  checksums: NO_BYTES,
  fragment: NO_BYTES,
}

function forgedStamp(stamp, { random, bytes }) {
  if (!isStamp(stamp)) return bytes(random.below(60))
  const fields = fieldsOf(stamp)
  const counter = random.pick([SKIPPED_COUNTER, fields.counter, fields.counter + 1, 0])
  return makeStamp({ ...fields, counter }, bytes(32), NO_BYTES)
}

/** `overheard` holds every candidate that has reached a liar, and the stamps and MACs of every STORE. */
export function forgedCandidate(world) {
  const { random, bytes, overheard } = world
  const candidate = random.pick(overheard.slice(random.pick([0, -2]))) ?? NOTHING
  const spoilt = Uint8Array.from(candidate.macs)
  spoilt.fill(0, 16 * random.below(spoilt.length / 16))
  return random.pick([
    () => candidate,
    () => ({ ...candidate, stamp: forgedStamp(candidate.stamp, world) }),
    () => ({ ...candidate, proof: flipped(candidate.proof) }),
    () => ({ ...candidate, macs: spoilt }),
    () => ({ ...candidate, macs: bytes(candidate.macs.length) }),
  ])()
}

const altering = (changes) => async (name, honestly, world) => {
  const answer = await honestly()
  return changes[name]?.(answer, world) ?? answer
}

/** Each takes a method's name, the way to the honest answer, and what the liars know. */
const SINGLE_LIES = {
  silent: (_name, _honestly, { timeOut }) => timeOut(),
  refusing: () => Promise.reject(new Error('Refused')),
  stale: (name, honestly, { random }) =>
    ['store', 'complete', 'repair'].includes(name) && random.chance(0.8) ? NO_BYTES : honestly(),
  forgetful: (name) => ({ clock: NO_BYTES, store: NO_BYTES, list: { entries: [] } })[name] ?? NOTHING,
  corrupt: altering({
    filter(answer, { random, index }) {
      const fragment = flipped(answer.fragment)
      const checksums = Uint8Array.from(answer.checksums)
      if (checksums.length > 0 && random.chance(0.5)) checksums.set(hash(fragment), 32 * index)
      return { ...answer, fragment, checksums }
    },
  }),
  forging: altering({
    clock: forgedStamp,
    store: forgedStamp,
    collect: (_, world) => ({ candidate: forgedCandidate(world), isHeld: true }),
    filter: (answer, world) => ({ ...answer, ...forgedCandidate(world) }),
    list: ({ entries }, world) => ({
      entries: [...entries, ...entries].map((entry) => ({ ...entry, stamp: forgedCandidate(world).stamp })),
    }),
  }),
  spoilingMacs: altering({
    collect(own, { overheard, bytes }) {
      const newest = overheard.findLast(({ proof }) => proof.length > 0) ?? own.candidate
      return { candidate: newest && { ...newest, macs: bytes(newest.macs.length) }, isHeld: true }
    },
  }),
  claimingCollected: altering({
    filter: (_, world) => ({ ...NOTHING, collectedBy: forgedCandidate(world) }),
  }),
}

export const LIES = {
  ...SINGLE_LIES,
  fickle: (name, honestly, world) => world.random.pick(Object.values(SINGLE_LIES))(name, honestly, world),
}
