import { pino } from 'pino'
import { afterAll, beforeAll } from 'vitest'
import { equalBytes } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { scoped } from '../../src/base/signals.ts'
import { LocalDevnet } from '../../src/devnet/local-devnet.ts'
import { Courier } from '../../src/logs/client/delivery.ts'
import { parseLogId, transactionId } from '../../src/logs/ids.ts'
import { LogKeeper } from '../../src/logs/keeper/keeper.ts'
import { logKey } from '../../src/logs/ledger/records.ts'
import { sealBundle } from '../../src/logs/records/bundles.ts'
import { signTransaction } from '../../src/logs/records/transactions.ts'
import { LogSource } from '../../src/logs/source.ts'
import { withHistory } from '../../src/peer/services/log-history.ts'
import { collect, seededBytes } from '../support/data.js'

export const SCHEMA = {
  type: 'object',
  properties: { n: { type: 'integer' }, text: { type: 'string' } },
  required: ['n'],
  additionalProperties: false,
}

/** One devnet for a file's tests. */
export function shareDevnet(options, onStart) {
  const logger = pino({ level: process.env.HOLDFAST_LOG ?? 'error', base: undefined })
  let net
  beforeAll(async () => onStart((net = await LocalDevnet.start({ logger, ...options }))))
  afterAll(() => net?.stop())
}

export function indexOf(net, peerId) {
  return net.peers.findIndex(({ id }) => id === peerId)
}

export function running(net) {
  return range(net.peers.length).filter((index) => net.at(index).runtime !== undefined)
}

export function stationOf(net, index, log) {
  const keeper = net.at(index).running.keepers.find((other) => other instanceof LogKeeper)
  return keeper.stations.get(logKey(parseLogId(log.id)))
}

/** The index of the peer with this key. */
export function peerWith(net, key) {
  return range(net.peers.length).find((index) => equalBytes(net.at(index).key, key))
}

/** What these peers would sign if they colluded. */
export function receiptsOf(net, indexes, { purpose, message }) {
  return indexes.map((index) => {
    const { ledger, signer } = net.at(index).running
    return { member: ledger.committee.indexOf(signer.publicKey), signature: signer.sign(purpose, message) }
  })
}

export function sourceOf(runtime, log) {
  return new LogSource(withHistory(runtime), parseLogId(log.id))
}

/** Resolves once `condition` holds, which is checked after each of `changes`. */
export function until(changes, condition) {
  return scoped([], (signal) => changes.until(condition, signal), {
    ms: 30_000,
    while: `waiting for ${condition}`,
  })
}

/** One record a block, numbered from `first`. */
export async function insertEach(log, count, { first = 0, ...options } = {}) {
  const written = []
  for (const n of range(count)) written.push(await log.insert({ n: first + n }, options))
  return written
}

export async function eventsOf(peer, log, from = 0) {
  return collect((await peer.logs.open(log.id)).subscribe({ from, follow: false }))
}

export function numbersOf(events) {
  return events.map(({ record }) => record?.n)
}

/** The keys of a log's pieces of one kind, `bodies` or `pages`, on one peer. */
export function piecesOf(net, index, log, kind) {
  return collect(net.at(index).running.pieces.keys({ prefix: `log/${logKey(parseLogId(log.id))}/${kind}` }))
}

/** Writes as the log's first producer without the library's own checks. */
export function handMade(runtime, log, seed) {
  const source = sourceOf(runtime, log)
  const { signer } = runtime
  const stream = seededBytes(12, seed).fill(0, 0, 1)
  return {
    source,
    courier: new Courier(source, { transactions: 0 }),
    idOf: (nonce) => Buffer.from(transactionId(stream, nonce)).toString('base64url'),
    sign: (nonce, record, changes = {}) =>
      signTransaction(signer, {
        log: source.id,
        stream,
        nonce,
        producer: signer.publicKey,
        consumers: [],
        command: 'CREATE',
        recordId: new Uint8Array(0),
        schemaUri: source.basics.charter.schemaUri,
        timestamp: 1,
        fields: [],
        body: Buffer.from(JSON.stringify(record)),
        ...changes,
      }),
    seal: (firstNonce, transactions) => sealBundle(signer, source.id, { stream, firstNonce, transactions }),
  }
}
