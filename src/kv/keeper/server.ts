import { toBase64Url } from '../../base/bytes.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import { complete, grantSeat } from '../protocol.ts'
import { ANSWERS } from './answers.ts'
import type { Seats } from './seats.ts'
import type { Upkeep } from './upkeep.ts'

/** Takes grants, and hands every other request to the seat that it names. */
export async function serveSeats(
  { network, repairs }: ServiceContext,
  seats: Seats,
  upkeep: Upkeep,
): Promise<void> {
  await network.serve(grantSeat, (request, exchange) => seats.grant(request, exchange))
  for (const [method, answer] of ANSWERS) {
    await network.serve(method, async (request) => {
      const { seat, allowance } = await seats.find(request.generation)
      const response = await answer(seat, request, allowance)
      upkeep.collectSoon(seat.holdings)
      if (method === complete && allowance.isDraft) {
        repairs.announce({ service: 'kv', item: toBase64Url(seat.holdings.record.bucket), pieces: 1 })
      }
      return response
    })
  }
}
