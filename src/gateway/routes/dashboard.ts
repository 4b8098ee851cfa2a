import { readFile } from 'node:fs/promises'
import mime from 'mime'
import type { Repair } from '../../ledger/service.ts'
import { networkViewOf } from '../dashboard/network-view.ts'
import { onRepair, type Routes } from './routes.ts'

const ASSETS = [
  'index.html',
  'style.css',
  'icon.svg',
  'main.js',
  'api.js',
  'dom.js',
  'files.js',
  'network.js',
  'peer.js',
]
const REPAIRS_KEPT = 50

/** Stored files share this origin, so the page may run only its own scripts, and never turns text into markup. */
const PAGE_HEADERS = {
  'content-security-policy':
    "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; object-src 'none'; require-trusted-types-for 'script'",
  'cross-origin-opener-policy': 'same-origin',
  'referrer-policy': 'no-referrer',
  'cache-control': 'no-cache',
}

export const dashboardRoutes: Routes = (app, { peer, runtime }) => {
  for (const name of ASSETS) {
    const url = name === 'index.html' ? '/' : `/dashboard/${name}`
    app.get(url, { config: { open: true } }, async (_request, reply) =>
      reply
        .headers(PAGE_HEADERS)
        .type(`${mime.getType(name) ?? ''}; charset=utf-8`)
        .send(await readFile(new URL(`../dashboard/assets/${name}`, import.meta.url))),
    )
  }

  app.get(
    '/v1/network',
    {
      schema: { summary: 'Describe the committee, the peers and the latest blocks' },
      config: { open: true },
    },
    () => networkViewOf(runtime),
  )

  const repairs: (Repair & { at: number })[] = []
  onRepair(app, runtime, (repair) => {
    repairs.unshift({ ...repair, at: runtime.clock.now() })
    repairs.splice(REPAIRS_KEPT)
  })
  app.get(
    '/v1/peer/activity',
    { schema: { summary: "Give this peer's traffic by protocol, and its latest repairs" } },
    () => ({
      traffic: peer.traffic(),
      repairs,
    }),
  )
}
