import { type KeyValue, KvClient } from '../../kv/client/client.ts'
import { forgetOwedSeats } from '../../kv/client/grants.ts'
import { KvKeeper } from '../../kv/keeper/keeper.ts'
import { markSeatsStale } from '../../kv/keeper/seat-disk.ts'
import { kvModule } from '../../kv/ledger/module.ts'
import type { ServiceContext } from '../../ledger/service.ts'
import type { Service } from './service.ts'

const clients = new WeakMap<ServiceContext, KvClient>()

function clientOf(context: ServiceContext): KvClient {
  const client = clients.get(context) ?? new KvClient(context)
  clients.set(context, client)
  return client
}

export const kv: Service<KeyValue> = {
  module: kvModule,
  client: clientOf,
  leases: (context) => () => clientOf(context).endingLeases(),
  keeper(context) {
    const keeper = new KvKeeper(context)
    return {
      start: () => keeper.start(),
      // Only writers can repair a bucket, so a round of upkeep includes this peer's work as one.
      async settle(signal) {
        const asServer = await keeper.settle(signal)
        const asWriter = await clientOf(context).settle(signal)
        return { changed: asServer.changed, failed: asServer.failed + asWriter.failed }
      },
    }
  },
  async repair(database) {
    await Promise.all([markSeatsStale(database), forgetOwedSeats(database)])
  },
}
