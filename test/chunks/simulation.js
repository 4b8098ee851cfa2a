// SNIPS's real prover and verifier, with no disk and no network between them. The benchmark uses it too,
// so it loads the built code.
import { createHash } from 'node:crypto'
import { END_OF_KEYS, pairOf } from '../../dist/chunks/chunk.js'
import { PAIRS_PER_PROOF } from '../../dist/chunks/protocol.js'
import { chunkProofOf, joinProofs } from '../../dist/chunks/snips/digests.js'
import { Prover } from '../../dist/chunks/snips/prover.js'
import { Reconciliation } from '../../dist/chunks/snips/verifier.js'
import { keyPairFromSeed } from '../../dist/crypto/keys.js'
import { Signer } from '../../dist/crypto/signatures.js'
import { FrameHeader } from '../../dist/generated/requests.js'

const sha256 = (text) => createHash('sha256').update(text).digest()
const LEASE = new Uint8Array(16)
const proofs = new WeakMap()

export const nonceFrom = (seed) => sha256(`nonce ${seed}`)

/** Short chunks, since metadata does not depend on their length. */
export function makePairs(count, name = '') {
  return Array.from({ length: count }, (_, at) =>
    pairOf({ data: Buffer.from(`${name}/${at}`), lease: LEASE, index: 0, path: new Uint8Array(0) }),
  )
}

/** The bytes of a request and its answer on the wire, beyond their bodies. */
export function framingOf(method, requestBytes, responseBytes) {
  const { REQUEST, RESPONSE } = FrameHeader.Kind
  const request = {
    kind: REQUEST,
    id: 1,
    method: method.name,
    timeoutMs: method.timeoutMs,
    bodyBytes: requestBytes,
  }
  return (
    2 +
    FrameHeader.encode(request).length +
    FrameHeader.encode({ kind: RESPONSE, id: 1, bodyBytes: responseBytes }).length
  )
}

export class SimulatedPeer {
  #listings = new Map()

  constructor(name, pairs) {
    this.pairs = new Map(pairs.map((pair) => [pair.key, pair]))
    this.signer = new Signer(keyPairFromSeed(sha256(name)), sha256('network'))
    this.key = this.signer.publicKey
    this.prover = new Prover(this.signer, this)
  }

  async get(key) {
    return this.pairs.get(key)?.chunk
  }

  async list(nonce, { start, end }) {
    const name = `${nonce.toString('hex')}/${start}/${end}/${this.pairs.size}`
    if (!this.#listings.has(name)) {
      const keys = [...this.pairs.keys()].filter((key) => start <= key && key < end).sort()
      const [cut = end] = keys.splice(PAIRS_PER_PROOF)
      const made = keys.map((key) => this.#proofOf(nonce, this.pairs.get(key)))
      this.#listings.set(name, { start, end: cut, keys, proofs: joinProofs(made) })
    }
    return this.#listings.get(name)
  }

  answer(verifier, nonce, method, request) {
    const { prover } = this
    const handlers = {
      prove: () => prover.prove(verifier, nonce, request, new AbortController().signal),
      tags: () => prover.tags(verifier, request),
      keys: () => prover.keys(verifier),
      select: () => prover.select(verifier, request),
      more: () => prover.upload(verifier),
    }
    return handlers[method.name]()
  }

  /** Fetches what `other` has. `tamper` may change each answer, and `isStamped` stands for the ledger. */
  async pull(other, nonce, { tamper = (answer) => answer, isStamped = () => true, range } = {}) {
    const tally = { isDone: true, metadata: 0, uploaded: 0, refused: 0, selects: 0, calls: [] }
    const ask = async (method, request) => {
      const sent = method.request.encode(request)
      const honest = await other.answer(this.key, nonce, method, method.request.decode(sent))
      const answer = await tamper(honest, method.name, request)
      const received = method.response.encode(answer)
      if (sent.length > method.maxRequestBytes || received.length > method.maxResponseBytes)
        throw new Error(`${method.name} is over its limit`)
      const payload = answer.chunks?.reduce((bytes, chunk) => bytes + chunk.length, 0) ?? 0
      tally.metadata +=
        sent.length + received.length - payload + framingOf(method, sent.length, received.length)
      tally.uploaded += answer.chunks?.length ?? 0
      tally.calls.push(method.name)
      return method.response.decode(received)
    }
    const { start: first, end } = range ?? { start: '00000000', end: END_OF_KEYS }
    for (let start = first; start < end && tally.isDone;) {
      const reconciliation = new Reconciliation({
        prover: other.key,
        verifier: this.signer,
        round: { number: 1, nonce, height: 1000 },
        own: await this.list(nonce, { start, end }),
        ask,
        room: () => Infinity,
        keep: async (pairs) =>
          pairs.map((pair) => isStamped(pair) && Boolean(this.pairs.set(pair.key, pair))),
      })
      tally.isDone = await reconciliation.run()
      tally.refused += reconciliation.refused
      tally.selects = Math.max(tally.selects, reconciliation.selects)
      start = reconciliation.end
    }
    return tally
  }

  #proofOf(nonce, pair) {
    if (proofs.get(pair)?.nonce !== nonce) proofs.set(pair, { nonce, proof: chunkProofOf(nonce, pair.chunk) })
    return proofs.get(pair).proof
  }
}

/** Two peers with `count` pairs each, of which a share is the same, sync both ways. */
export async function syncTwo(pool, count, overlap, seed) {
  const skipped = count - Math.round(count * overlap)
  const one = new SimulatedPeer('one', pool.slice(0, count))
  const other = new SimulatedPeer('other', pool.slice(skipped, skipped + count))
  const nonce = nonceFrom(seed)
  const pulls = [await one.pull(other, nonce), await other.pull(one, nonce)]
  const holdsUnion = ({ pairs }) =>
    pairs.size === count + skipped && pool.slice(0, pairs.size).every(({ key }) => pairs.has(key))
  return {
    areEqual: holdsUnion(one) && holdsUnion(other) && pulls.every(({ isDone }) => isDone),
    selects: Math.max(...pulls.map(({ selects }) => selects)),
    fetchedTwice: pulls[0].uploaded + pulls[1].uploaded - 2 * skipped,
    usedKeyList: pulls.some(({ calls }) => calls.includes('keys')),
  }
}
