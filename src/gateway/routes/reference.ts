import { html, sendPage } from '../content/pages.ts'
import { describeApi, type Route } from '../openapi.ts'
import type { Routes } from './routes.ts'

/** Describes the routes that are added after it. */
export const referenceRoutes: Routes = (app) => {
  const routes: Route[] = []
  app.addHook('onRoute', (route) => void routes.push(route))
  const config = { open: true, walrus: true }

  app.get('/openapi.json', { config }, () => describeApi(routes))

  app.get(
    '/v1/api',
    { config, schema: { summary: 'List the routes', gives: 'text/html' } },
    (_request, reply) => {
      const rows = routes
        .filter(({ schema }) => schema?.summary !== undefined)
        .sort((a, b) => a.url.localeCompare(b.url))
        .map(
          ({ method, url, schema, config: access }) =>
            html`<tr>
              <td><code>${[method].flat()[0] ?? ''} ${url}</code></td>
              <td>${schema?.summary ?? ''}</td>
              <td>${access?.open ? '' : 'token'}</td>
            </tr>`,
        )
      return sendPage(
        reply,
        'Holdfast HTTP API',
        html`<p>Parameters and answers are in <a href="/openapi.json">openapi.json</a>.</p>
          <table>
            ${rows}
          </table>`,
      )
    },
  )
}
