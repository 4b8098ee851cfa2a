import {
  counted,
  element,
  formatBytes,
  formatCount,
  muted,
  pill,
  shape,
  shortId,
  show,
  table,
  tile,
} from './dom.js'

const SAMPLES = 60
const REPAIRS_SHOWN = 8
const samples = []

export function showHealth(tone, text) {
  show('health', [tone, text], () => pill(tone, text))
}

/** Only members keep a connection to every other member. */
function lacksQuorum({ id, committee, shards }) {
  const away = committee.filter((member) => !member.connected).flatMap((member) => member.shards)
  return committee.some((member) => member.id === id) && 3 * away.length >= shards
}

export function showPeer(info, { traffic, repairs }) {
  const { storage, credits, warnings, connections, role } = info
  if (connections === 0) showHealth('warn', 'No connections')
  else if (lacksQuorum(info)) showHealth('bad', 'Too few members in reach')
  else if (warnings.length > 0) showHealth('warn', 'Needs attention')
  else showHealth('good', `Healthy · ${counted(connections, 'connection')}`)
  show('warnings', warnings, () => warnings.map((warning) => element('li', {}, warning)))

  show('disk', storage, ({ onDisk, pieces, capacity }) => [
    ...tile(
      formatBytes(onDisk),
      capacity === null ? 'no limit' : `of ${formatBytes(capacity)}`,
      role === 'client' ? 'A client holds nothing for others' : `${counted(pieces, 'piece')} held for others`,
    ),
    capacity !== null &&
      element('progress', { value: onDisk, max: capacity || 1, 'aria-label': 'Disk used' }),
  ])
  show('credits', credits, ({ balance, allowance, stake }) =>
    tile(
      formatCount(balance),
      'balance',
      `${formatCount(stake)} staked · ${allowance.toLocaleString('en', { notation: 'compact' })} allowance`,
    ),
  )
  showTraffic(Object.values(traffic))
  show('repairs', repairs.slice(0, REPAIRS_SHOWN), (latest) =>
    table(
      ['Time', 'Service', 'Of', 'Restored'],
      latest.map(({ at, service, item, pieces }) => [
        muted(new Date(at).toLocaleTimeString()),
        service,
        shortId(item),
        counted(pieces, 'piece'),
      ]),
      'Nothing has needed repair since this peer started.',
    ),
  )
}

function showTraffic(protocols) {
  const total = (way) => protocols.reduce((bytes, counts) => bytes + counts[way], 0)
  const now = { at: performance.now(), sent: total('sent'), received: total('received') }
  const before = samples.at(-1) ?? now
  const rate =
    (1000 * Math.max(0, now.sent + now.received - before.sent - before.received)) /
    Math.max(1, now.at - before.at)
  samples.push({ ...now, rate })
  samples.splice(0, samples.length - SAMPLES)
  const peak = Math.max(1, ...samples.map((sample) => sample.rate))
  const points = samples.map(
    (sample, at) =>
      `${(at * (SAMPLES - 1)) / Math.max(1, samples.length - 1)},${21 - (20 * sample.rate) / peak}`,
  )
  show('traffic', now, () => [
    ...tile(
      formatBytes(rate),
      'per second',
      `${formatBytes(now.sent)} out · ${formatBytes(now.received)} in`,
    ),
    shape(
      'svg',
      { class: 'sparkline good', viewBox: `0 0 ${SAMPLES - 1} 22`, preserveAspectRatio: 'none' },
      shape('polyline', { points: points.join(' ') }),
    ),
  ])
}
