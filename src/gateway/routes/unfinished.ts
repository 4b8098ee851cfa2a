import type { UnfinishedPut } from '../../files/puts/puts.ts'
import { type Dated, dated } from './dated.ts'
import type { Routes } from './routes.ts'

export const unfinishedRoutes: Routes = (app, { runtime: { files, ledger } }) => {
  app.get(
    '/v1/unfinished',
    { schema: { summary: 'List the puts that have not finished; DELETE /v1/files/ID takes their ids' } },
    async () => {
      const listed: Dated<UnfinishedPut>[] = []
      for await (const put of files.unfinished()) listed.push(dated(ledger, put))
      return listed.sort((a, b) => a.name.localeCompare(b.name) || a.id.localeCompare(b.id))
    },
  )
}
