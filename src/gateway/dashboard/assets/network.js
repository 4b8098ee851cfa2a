import {
  byId,
  counted,
  element,
  formatBytes,
  formatCount,
  muted,
  pill,
  pips,
  shape,
  shortId,
  show,
  table,
  tile,
} from './dom.js'

const RADIUS = 150

export function showNetwork(view) {
  const { id, epoch, height, committee, leader, shards, blocks, peers } = view
  show('peer-id', id, () => id)
  showEpoch(epoch, height)
  byId('committee-size').textContent =
    `${counted(committee.length, 'member')} · ${counted(shards, 'shard')} · ${counted(view.storagePeers, 'storage peer')}`
  show('committee', [committee, leader], () =>
    table(
      ['Peer', 'Shards', 'Stake', 'Link'],
      committee.map((member) => [
        [
          shortId(member.id),
          member.id === id && pill('good', 'this peer'),
          member.id === leader && pill('warn', 'leader'),
        ],
        [pips(member.shards.length, shards, 'member'), String(member.shards.length)],
        formatCount(member.stake),
        member.connected ? element('span', { class: 'good' }, 'up') : muted('none'),
      ]),
    ),
  )
  show('blocks', blocks, () =>
    table(
      ['Height', 'Calls', 'Size'],
      blocks.map((block) => [
        formatCount(block.height),
        describeCalls(block.calls),
        muted(formatBytes(block.bytes)),
      ]),
      'No blocks yet; an idle chain makes none.',
    ),
  )
  show('map', [peers, committee, leader], () => drawMap(view))
}

function showEpoch({ number, phase, startedAt, lengthMs }, height) {
  const minutes = Math.ceil((startedAt + lengthMs - Date.now()) / 60_000)
  const left =
    minutes > 90 ? `${Math.round(minutes / 60)} h left` : minutes > 0 ? `${minutes} min left` : 'ending'
  const share = Math.round((100 * (Date.now() - startedAt)) / lengthMs)
  show('epoch', [number, phase, height, left, share], () => [
    ...tile(formatCount(number), phase, `Block ${formatCount(height)} · ${left}`),
    element('progress', { value: share, max: 100, 'aria-label': 'Epoch elapsed' }),
  ])
}

function describeCalls(calls) {
  const names = Object.entries(calls).map(
    ([type, count]) => type.replace(/\/\d+$/, '') + (count > 1 ? ` ×${count}` : ''),
  )
  return names.length > 0 ? names.join(', ') : muted('no calls')
}

function pointAt(position, radius = RADIUS) {
  const angle = 2 * Math.PI * position
  return [radius * Math.sin(angle), -radius * Math.cos(angle)]
}

/** The key space as a ring, with a chord for each of this peer's connections. */
function drawMap({ id, peers, committee, leader }) {
  const members = new Set(committee.map((member) => member.id))
  const home = pointAt(peers.find((peer) => peer.id === id).position)
  const toneOf = (peer) =>
    peer.id === id ? 'good' : peer.id === leader ? 'warn' : members.has(peer.id) ? 'member' : 'muted'
  const marks = [...'0123456789abcdef'].flatMap((digit, at) => {
    const [x, y] = pointAt(at / 16, RADIUS + 22)
    return [
      shape('path', { class: 'tick', d: `M${pointAt(at / 16)}L${pointAt(at / 16, RADIUS + 8)}` }),
      shape('text', { x, y }, digit),
    ]
  })
  const chords = peers
    .filter((peer) => peer.connected)
    .map((peer) => shape('path', { class: 'chord', d: `M${home}Q0,0 ${pointAt(peer.position)}` }))
  const dots = peers.toReversed().map((peer) => {
    const [cx, cy] = pointAt(peer.position)
    const r = peer.id === id ? 9 : members.has(peer.id) ? 7 : 4.5
    return shape('circle', { class: `peer ${toneOf(peer)}`, cx, cy, r }, shape('title', {}, peer.id))
  })
  const legend = Object.entries({
    good: '● this peer',
    warn: '● leader',
    member: '● committee',
    muted: '● storage peer',
  })
  return [
    shape(
      'svg',
      { viewBox: '-182 -182 364 364', role: 'img', 'aria-label': 'Peers by their place in the key space' },
      shape('circle', { class: 'ring', r: RADIUS }),
      marks,
      chords,
      dots,
    ),
    element(
      'p',
      { class: 'legend' },
      legend.map(([tone, text]) => element('span', { class: tone }, text)),
    ),
  ]
}
