import { toBase64Url, toHex, utf8 } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { hashFor } from '../../crypto/hash.ts'
import { Identity, Schema } from '../../generated/log-state.ts'
import type { CallContext, CallType } from '../../ledger/module.ts'
import { currentEpoch } from '../../ledger/rules/committee.ts'
import { chargeStorage, MAX_EPOCHS_AHEAD } from '../../ledger/rules/payments.ts'
import type { State } from '../../ledger/state.ts'
import { SCHEMA_SCHEME, STANDARD_SCHEMAS } from '../schema/standard.ts'
import { vetSchema } from '../schema/vetting.ts'
import { identities, schemas } from './records.ts'

const MAX_SERVICE_LENGTH = 256

export function schemaUriOf(json: string): string {
  return SCHEMA_SCHEME + toBase64Url(hashFor('log-schema', utf8(json)))
}

export function schemaAt(state: State, uri: string): string {
  const standard = STANDARD_SCHEMAS.get(uri)
  const json = standard ? JSON.stringify(standard) : schemas.get(state, uri)?.json
  ensure(
    json !== undefined,
    'NOT_FOUND',
    `No schema is registered as ${uri.slice(0, 80)}; the standard ones are ${[...STANDARD_SCHEMAS.keys()].join(' and ')}`,
  )
  return json
}

/** The registry keeps an entry for good, so one costs as much as the longest lease of a MiB. */
function chargeEntry(context: CallContext): void {
  chargeStorage(context, 1, 0, currentEpoch(context.state).number + MAX_EPOCHS_AHEAD)
}

/** Publishes the sender's DID document, or replaces its services. */
export const registerIdentity: CallType<Identity> = {
  name: 'logs.identity/1',
  payload: Identity,
  apply(identity, context) {
    const { state, sender } = context
    const texts = identity.services.flatMap(({ type, endpoint }) => [type, endpoint])
    ensure(
      texts.every((text) => text.length <= MAX_SERVICE_LENGTH && /^[!-~]+$/.test(text)),
      'INVALID_INPUT',
      `A service's type and endpoint have 1 to ${MAX_SERVICE_LENGTH} ASCII characters and no spaces`,
    )
    if (identities.get(state, toHex(sender)) === undefined) chargeEntry(context)
    identities.set(state, toHex(sender), identity)
  },
}

export const registerSchema: CallType<Schema> = {
  name: 'logs.schema/1',
  payload: Schema,
  verify({ json }) {
    vetSchema(json)
  },
  apply({ json }, context) {
    const uri = schemaUriOf(json)
    if (schemas.get(context.state, uri) !== undefined) return
    chargeEntry(context)
    schemas.set(context.state, uri, { json })
  },
}
