// The moments at which a peer has just promised something, by name. Each is seen in the peer's traffic.
import { ConsensusMessage, Step } from '../../dist/generated/consensus.js'

/** By the method whose answer makes the promise. */
const RECEIPTS = {
  'blob-receipt': 'sliver-store.store',
  'chunk-receipt': 'chunks.push',
  'fragment-receipt': 'archive.store',
  'key-store': 'kv.store',
  'key-complete': 'kv.complete',
  'log-receipt': 'batch.deposit',
}
const CHAINS = { 'consensus.vote': 'ledger', 'log-consensus.vote': 'log' }

export const MOMENTS = [
  ...Object.keys(RECEIPTS),
  ...Object.values(CHAINS).flatMap((chain) => [`${chain}-prevote`, `${chain}-precommit`]),
]

const nameOf = (method) => `${method.protocol}.${method.name}`
const hex = (bytes) => Buffer.from(bytes).toString('hex')

/** Middleware for a peer's conduct. `listener` hears each moment, with its request or vote, as it goes out. */
export function watchMoments(listener) {
  const answering = async (method, request, _, next) => {
    const response = await next(request)
    const moment = Object.keys(RECEIPTS).find((name) => RECEIPTS[name] === nameOf(method))
    if (moment !== undefined) listener(moment, { request })
    return response
  }
  const voting = (method, request, _, next) => {
    const chain = CHAINS[nameOf(method)]
    const { height, votes = [] } = chain === undefined ? {} : ConsensusMessage.decode(request.consensus)
    for (const { round, step, valueId, signature } of votes) {
      const kind = step === Step.PREVOTE ? 'prevote' : 'precommit'
      const of = chain === 'log' ? `log ${hex(request.log).slice(0, 8)}` : 'the ledger'
      const slot = `${kind} in round ${round} of block ${height} of ${of}`
      listener(`${chain}-${kind}`, { vote: { slot, value: hex(valueId) || 'against', signature } })
    }
    return next(request)
  }
  return { incoming: [answering], outgoing: [voting] }
}
