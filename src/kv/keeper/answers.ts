import type { Query } from '../../generated/kv.ts'
import type { Method } from '../../net/method.ts'
import * as protocol from '../protocol.ts'
import type { Allowance, Seat } from './seat.ts'

type Answer<Request, Response> = (
  seat: Seat,
  request: Request,
  allowance: Allowance,
) => Response | Promise<Response>

function answering<Request extends Query, Response>(
  method: Method<Request, Response>,
  answer: Answer<Request, Response>,
): [Method<Query, unknown>, Answer<Query, unknown>] {
  return [method, answer as Answer<Query, unknown>]
}

/** How a seat answers each method. */
export const ANSWERS = new Map([
  answering(protocol.clock, (seat, query) => seat.clock(query)),
  answering(protocol.store, (seat, request, allowance) => seat.store(request, allowance)),
  answering(protocol.storeLarge, (seat, request, allowance) => seat.store(request, allowance)),
  answering(protocol.complete, (seat, request, allowance) => seat.complete(request, allowance)),
  answering(protocol.collect, (seat, query) => seat.collect(query)),
  answering(protocol.filter, (seat, request, allowance) => seat.filter(request, allowance)),
  answering(protocol.filterLarge, (seat, request, allowance) => seat.filter(request, allowance)),
  answering(protocol.repair, (seat, request, allowance) => seat.repair(request, allowance)),
  answering(protocol.list, (seat, query) => seat.list(query)),
  answering(protocol.condition, (seat, query) => seat.condition(query)),
])
