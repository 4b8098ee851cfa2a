// The entry point of a ChildHost's process. It ends with its parent, however that ends.
import { HoldfastError, present, toError } from '../../base/errors.ts'
import { Layout } from '../../devnet/layout.ts'
import type { ApiFlags } from '../api-flags.ts'
import { exitSoon, interruption, untilAborted } from '../ending.ts'
import { becomeService } from '../service.ts'
import type { Order, Report } from './child-host.ts'
import { ServingHost } from './serving-host.ts'

becomeService()
const flags = JSON.parse(present(process.argv[3])) as ApiFlags
const opening = Layout.open(present(process.argv[2]), {}).then((layout) => new ServingHost(layout, flags))
/** A peer that is still starting could not be stopped. */
const starts = new Set<Promise<void>>()

async function carryOut(order: Order): Promise<Report> {
  try {
    const host = await opening
    return {
      id: order.id,
      result: await host.order(order.action, ...(order.args as [])),
    }
  } catch (error) {
    return {
      id: order.id,
      error: {
        code: error instanceof HoldfastError ? error.code : 'INTERNAL',
        message: toError(error).message,
      },
    }
  }
}

process.on('message', (order: Order) => {
  const done = carryOut(order).then((report) => {
    starts.delete(done)
    if (process.connected) process.send?.(report)
  })
  if (order.action === 'startPeer') starts.add(done)
})

const orphaned = new Promise((resolve) =>
  process.connected ? process.once('disconnect', resolve) : resolve(undefined),
)
await Promise.race([orphaned, untilAborted(interruption())])
await Promise.all(starts)
await (await opening).stop()
if (process.connected) process.disconnect()
exitSoon()
