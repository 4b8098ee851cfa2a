// Full health: what must hold after the faults stop, and before a disk or a liar may do more harm.

/** Has every peer do its upkeep until each piece is whole and where it belongs. */
export async function mend({ cluster, checker, load }) {
  const liars = cluster.peers.filter(({ isLying }) => isLying)
  const inspectors = load.workloads.flatMap(
    (workload) => workload.inspector?.(cluster.clients[0], { afterLies: liars.length > 0 }) ?? [],
  )
  await checker.until('all data is in full health', async () => {
    for (const { identity } of liars) await cluster.askEach(cluster.all, 'pardon', identity.key)
    const flaws = await Promise.all(cluster.peers.map(flawsAfterUpkeep))
    await cluster.askEach(cluster.clients, 'refresh')
    for (const inspect of inspectors) flaws.push(await inspect())
    return flaws.flat()
  })
  for (const liar of liars) liar.isLying = false
}

async function flawsAfterUpkeep(peer) {
  const { failed } = await peer.ask('settle')
  const damaged = (await peer.ask('damagedPieces')).map((key) => `${peer.name} has the damaged piece ${key}`)
  return failed > 0 ? [`${failed} repairs fail at ${peer.name}`, ...damaged] : damaged
}

/** No honest peer may be taken for a liar, however slow, stale, full or rotten it is. */
export async function checkSanctions({ cluster, checker }) {
  const honest = new Map(
    cluster.all.flatMap(({ hasLied, identity, name }) => (hasLied ? [] : [[identity.id, name]])),
  )
  for (const judge of cluster.all) {
    for (const { id, offence } of (await judge.ask('info')).sanctions)
      checker.ensure(!honest.has(id), `${judge.name} punishes the honest ${honest.get(id)} for ${offence}`)
  }
}

/** With no load and no faults: all peers agree, and every acknowledged write reads back at the first try. */
export async function audit(run) {
  const { cluster, checker, load } = run
  await mend(run)
  await checker.until('every peer has the whole ledger', async () => {
    await cluster.askEach(cluster.all, 'refresh')
    const heights = (await cluster.askEach(cluster.all, 'info')).map(({ height }) => height)
    const highest = Math.max(...checker.chains.get('the ledger').keys())
    return cluster.all.flatMap(({ name }, at) =>
      heights[at] >= highest ? [] : `${name} is at ${heights[at]} of ${highest}`,
    )
  })
  for (const workload of load.workloads) await workload.audit(cluster.clients)
  await checkSanctions(run)
}
