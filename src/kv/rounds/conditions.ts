import { NO_BYTES } from '../../base/bytes.ts'
import { hasCode } from '../../base/errors.ts'
import { range } from '../../base/lists.ts'
import type { Condition } from '../../generated/kv.ts'
import { condition } from '../protocol.ts'
import type { Servers } from './round.ts'

/** A `lost` server has no seat, and a `sealed` one serves movers only. */
export type ServerState = 'sound' | 'ailing' | 'sealed' | 'lost' | 'unreachable'

export function conditionsOf(servers: Servers): Promise<(Condition | 'lost' | 'unreachable')[]> {
  return Promise.all(
    range(servers.count).map((server) =>
      servers
        .call(server, condition, { register: NO_BYTES })
        .catch((error: unknown) => (hasCode(error, 'NOT_FOUND') ? 'lost' : 'unreachable')),
    ),
  )
}

export async function statesOf(servers: Servers): Promise<ServerState[]> {
  return (await conditionsOf(servers)).map((answer) => {
    if (typeof answer === 'string') return answer
    if (answer.sealed) return 'sealed'
    return answer.ailing ? 'ailing' : 'sound'
  })
}
