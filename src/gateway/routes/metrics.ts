import type { Registry } from 'prom-client'
import { infoOf } from '../../peer/info.ts'
import { byKind } from '../../peer/lease-warnings.ts'
import type { Runtime } from '../../peer/runtime.ts'
import { onRepair, type Routes } from './routes.ts'

type Samples = number | [labels: Record<string, string>, value: number][]
/** A name that ends in `_total` is a counter. */
type Metrics = Record<string, [help: string, samples: Samples]>

export const metricsRoutes: Routes = (app, { runtime }) => {
  const repaired = new Map<string, number>()
  onRepair(app, runtime, ({ service, pieces }) =>
    repaired.set(service, (repaired.get(service) ?? 0) + pieces),
  )

  app.get(
    '/metrics',
    { schema: { summary: 'Give Prometheus metrics', gives: 'text/plain' }, config: { open: true } },
    async (_request, reply) => {
      await runtime.pieces.quota.measure()
      const registry = await registryOf(readMetrics(runtime, repaired))
      return reply.type(registry.contentType).send(await registry.metrics())
    },
  )
}

function readMetrics(runtime: Runtime, repaired: ReadonlyMap<string, number>): Metrics {
  const { ledger, network, pieces } = runtime
  const { storage, credits, sanctions, handover, ...info } = infoOf(runtime)
  const held = Object.entries(pieces.usageByService)
  const endings = byKind(ledger, runtime.endingLeases())
  const banned = sanctions.filter(({ bannedUntil }) => bannedUntil !== undefined).length
  const { user, system } = process.cpuUsage()
  return {
    holdfast_ledger_height: ['The latest block that this peer has', info.height],
    holdfast_epoch: ['The current epoch', info.epoch.number],
    holdfast_registered: [
      'Whether the registry lists this peer for this epoch',
      Number(ledger.membership.isRegistered),
    ],
    holdfast_shards: ['The shards that this peer holds', ledger.committee.shardsOf(network.self).length],
    holdfast_credits: [
      "This peer's credits",
      Object.entries(credits).map(([kind, amount]) => [{ kind }, amount]),
    ],
    holdfast_connections: ['Connected peers', info.connections],
    holdfast_reachability: ['Whether others can dial this peer', [[{ state: info.reachability }, 1]]],
    holdfast_sanctioned_peers: [
      'Peers that this one throttles or bans',
      [
        [{ sanction: 'throttled' }, sanctions.length - banned],
        [{ sanction: 'banned' }, banned],
      ],
    ],
    holdfast_traffic_bytes_total: [
      'Traffic, before encryption',
      Object.entries(network.traffic.report()).flatMap(([protocol, counts]) =>
        (['sent', 'received'] as const).map((direction): [Record<string, string>, number] => [
          { protocol, direction },
          counts[direction],
        ]),
      ),
    ],
    holdfast_stored_bytes: ["Others' data held", held.map(([service, { bytes }]) => [{ service }, bytes])],
    holdfast_stored_pieces: ['Pieces held', held.map(([service, { count }]) => [{ service }, count])],
    holdfast_repaired_pieces_total: [
      'Pieces got back',
      [...repaired].map(([service, count]) => [{ service }, count]),
    ],
    holdfast_disk_used_bytes: ['The size of the data folder', storage.onDisk],
    holdfast_capacity_bytes: ['The limit on that size', pieces.capacity],
    holdfast_room_bytes: ['What still fits, by the capacity and the disk', pieces.room],
    holdfast_handover_remaining_bytes: ['What is yet to be handed over', handover.remaining],
    holdfast_expiring_leases: [
      "This peer's files, buckets and logs that expire soon",
      endings.map(({ kind, leases }) => [{ kind }, leases.length]),
    ],
    holdfast_next_expiry_epoch: [
      'The epoch with which the first of them expires',
      endings.map(({ kind, endEpoch }) => [{ kind }, endEpoch]),
    ],
    holdfast_next_expiry_timestamp_seconds: [
      'When that epoch is due',
      endings.map(({ kind, date }) => [{ kind }, date.getTime() / 1000]),
    ],
    holdfast_warnings: ['The warnings that `holdfast status` shows', info.warnings.length],
    process_resident_memory_bytes: ['Resident memory', process.memoryUsage.rss()],
    process_cpu_seconds_total: ['User and system CPU time', (user + system) / 1e6],
  }
}

async function registryOf(metrics: Metrics): Promise<Registry> {
  const { Counter, Gauge, Registry } = await import('prom-client')
  const registry = new Registry()
  for (const [name, [help, given]] of Object.entries(metrics)) {
    const samples: Samples = typeof given === 'number' ? [[{}, given]] : given
    const options = { name, help, labelNames: Object.keys(samples[0]?.[0] ?? {}), registers: [registry] }
    if (samples.length === 0) continue
    const metric = name.endsWith('_total') ? new Counter(options) : new Gauge(options)
    for (const [labels, value] of samples) {
      if (metric instanceof Gauge) metric.set(labels, value)
      else metric.inc(labels, value)
    }
  }
  return registry
}
