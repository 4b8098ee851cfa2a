import { randomBytes } from 'node:crypto'
import { distinctKeys, toHex } from '../../base/bytes.ts'
import { checked, signalOf } from '../../base/options.ts'
import { cleanPasted } from '../../base/pasted.ts'
import { throwIfAborted } from '../../base/signals.ts'
import { didOf, parseDid } from '../../crypto/did.ts'
import { registrations } from '../../ledger/rules/registry.ts'
import { ensureAnyMemberHolds } from '../../upload/room.ts'
import type { LogContext } from '../history.ts'
import { formatLogId, parseLogId } from '../ids.ts'
import { createLog, logIdOf } from '../ledger/leases.ts'
import { identities, liveLog, logKey, schemas } from '../ledger/records.ts'
import { registerIdentity, registerSchema, schemaAt, schemaUriOf } from '../ledger/registry.ts'
import { Validator } from '../schema/validator.ts'
import { ensureShallow, type JsonObject } from '../schema/vetting.ts'
import { LogSource } from '../source.ts'
import { Log, toJson } from './log.ts'
import { Creating, SchemaObject, Services } from './options.ts'
import type { Cancellable, CreateLogOptions, DidDocument, DidService } from './types.ts'

const SALT_BYTES = 16

/** A peer's way to logs, and to the registry of schemas and identities. */
export class Logs {
  readonly #context: LogContext
  /** One handle for each log, so that all of a peer's calls keep their order. */
  readonly #open = new Map<string, Log>()
  readonly #backlog = { transactions: 0 }

  constructor(context: LogContext) {
    this.#context = context
  }

  async create(options: CreateLogOptions): Promise<Log> {
    const { ledger, network } = this.#context
    const { schema, epochs, signal, ...chosen } = checked(Creating, options, 'option')
    const producers = distinctKeys([network.self, ...chosen.producers.map(parseDid)])
    if (options.size !== undefined) await ensureAnyMemberHolds(this.#context, chosen.size, signal)
    const schemaUri =
      typeof schema === 'string' ? cleanPasted(schema) : await this.registerSchema(schema, { signal })
    await Validator.of(await ledger.lookUp((state) => schemaAt(state, schemaUri), signal))
    await ledger.freshen(signal)
    const charter = {
      ...chosen,
      salt: randomBytes(SALT_BYTES),
      schemaUri,
      isPublic: chosen.public,
      producers,
      epoch: ledger.epoch.number,
    }
    const endEpoch = charter.epoch + epochs
    await ledger.submit(
      createLog,
      { charter, endEpoch, retired: false, epoch: 0, formerEpoch: 0, closedHeight: 0 },
      signal,
    )
    return this.open(formatLogId(logIdOf(charter)), { signal })
  }

  async open(id: string, options: Cancellable = {}): Promise<Log> {
    const { ledger, tasks } = this.#context
    const log = parseLogId(id)
    throwIfAborted(tasks.signal)
    await ledger.lookUp((state) => liveLog(state, log), signalOf(options))
    const source = new LogSource(this.#context, log)
    const rules = await source.rules()
    const handle = this.#open.get(logKey(log)) ?? new Log(source, rules, this.#backlog)
    this.#open.set(logKey(log), handle)
    return handle
  }

  /** Resolves to the schema's URI, which is the same on every network. */
  async registerSchema(schema: object, options: Cancellable = {}): Promise<string> {
    const { ledger } = this.#context
    const signal = signalOf(options)
    ensureShallow(checked(SchemaObject, schema, 'schema'))
    const json = toJson(schema, 'schema')
    await Validator.of(json)
    const uri = schemaUriOf(json)
    if (schemas.get(ledger.state, uri) === undefined) await ledger.submit(registerSchema, { json }, signal)
    return uri
  }

  async resolveSchema(uri: string, options: Cancellable = {}): Promise<JsonObject> {
    const signal = signalOf(options)
    const json = await this.#context.ledger.lookUp((state) => schemaAt(state, cleanPasted(uri)), signal)
    return JSON.parse(json) as JsonObject
  }

  /** Lists services in this peer's DID document, in place of any that it listed before. */
  async registerIdentity(services: readonly DidService[] = [], options: Cancellable = {}): Promise<void> {
    const signal = signalOf(options)
    await this.#context.ledger.submit(
      registerIdentity,
      { services: checked(Services, services, 'services') },
      signal,
    )
  }

  /** The key is in the DID itself. The services, and a storage peer's addresses, come from the ledger. */
  async resolveDid(did: string, options: Cancellable = {}): Promise<DidDocument> {
    const { ledger } = this.#context
    const key = parseDid(did)
    await ledger.refresh(signalOf(options))
    const id = didOf(key)
    const publicKeyMultibase = id.slice(id.lastIndexOf(':') + 1)
    const method = `${id}#${publicKeyMultibase}`
    const addresses = registrations.get(ledger.state, toHex(key))?.addresses ?? []
    const services = [
      ...(identities.get(ledger.state, toHex(key))?.services ?? []),
      ...addresses.map((endpoint) => ({ type: 'HoldfastPeer', endpoint })),
    ]
    return {
      '@context': ['https://www.w3.org/ns/did/v1', 'https://w3id.org/security/multikey/v1'],
      id,
      verificationMethod: [{ id: method, type: 'Multikey', controller: id, publicKeyMultibase }],
      authentication: [method],
      assertionMethod: [method],
      service: services.map(({ type, endpoint }, at) => ({
        id: `${id}#service-${at}`,
        type,
        serviceEndpoint: endpoint,
      })),
    }
  }
}
