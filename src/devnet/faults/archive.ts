import { FragmentStore } from '../../archive/keeper/fragments.ts'
import {
  askClaims,
  askFingerprint,
  attestFragment,
  CLAIMS_PURPOSE,
  claimsMessage,
  explainChunk,
  fetchChunk,
  fetchFragment,
  mintFragment,
  requestRepair,
  storeFragment,
} from '../../archive/protocol.ts'
import { digestOf, parseWitnesses } from '../../archive/witnesses.ts'
import { concat, fromHex, toBitmap, toHex } from '../../base/bytes.ts'
import { range } from '../../base/lists.ts'
import { Claims, type Fragment } from '../../generated/archive.ts'
import type { Middleware } from '../../net/method.ts'
import type { Runtime } from '../../peer/runtime.ts'
import { altering, type FaultTable, flipped, on } from './fault.ts'

/** A false fragment, with a list that vouches for it and contradicts every other. */
function forged({ proof, data, witnesses }: Fragment, holder: Uint8Array): Fragment {
  const lie = flipped(data)
  const entries = [...parseWitnesses(witnesses)].flatMap(([name, digest]) => [
    fromHex(name),
    name === toHex(holder) ? digestOf(lie) : flipped(digest),
  ])
  return { proof, data: lie, witnesses: concat(entries) }
}

/** Signs claims with every bit of one bitmap set. */
function claimingAll({ signer }: Runtime, bitmap: 'held' | 'cached'): Middleware {
  return altering(askClaims, (answer, request) => {
    const { length } = request.groups
    const claims = Claims.encode({
      ...Claims.decode(answer.claims),
      [bitmap]: toBitmap(range(length), length),
    })
    return { claims, signature: signer.sign(CLAIMS_PURPOSE, claimsMessage(request, claims)) }
  })
}

/** Drops what is stored, and from now on acknowledges without storing. */
async function dropEverything(runtime: Runtime): Promise<Middleware[]> {
  const fragments = new FragmentStore(runtime)
  for await (const group of fragments.groups()) await fragments.delete(group)
  return [on(storeFragment, () => Promise.resolve(null)), on(requestRepair, () => Promise.resolve(null))]
}

export const archiveFaults: FaultTable = {
  corrupt: (runtime) => ({
    incoming: [
      claimingAll(runtime, 'cached'),
      altering(fetchFragment, (fragment) => forged(fragment, runtime.signer.publicKey)),
      on(mintFragment, async (request, next, { peer }) => forged(await next(request), peer)),
      altering(fetchChunk, (chunk) => flipped(chunk)),
      altering(explainChunk, (source) => flipped(source)),
      altering(askFingerprint, (fingerprint) => flipped(fingerprint)),
      altering(attestFragment, (attestation) => ({ ...attestation, digest: flipped(attestation.digest) })),
    ],
  }),

  forget: async (runtime) => ({ incoming: await dropEverything(runtime) }),

  // Nobody else has its fragment to lend it, so it can only claim.
  freeload: async (runtime) => ({
    incoming: [...(await dropEverything(runtime)), claimingAll(runtime, 'held')],
  }),
}
