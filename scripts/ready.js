// Installs and builds whatever is missing, so that `npm start` and `npm test` work on a fresh clone.
import { execSync } from 'node:child_process'
import { isStale } from './freshness.js'

if (isStale('node_modules/.package-lock.json', ['package-lock.json'])) {
  execSync('npm ci --include=dev --no-audit --no-fund --loglevel=error', { stdio: ['ignore', 2, 2] })
}
await import('./build.js')
