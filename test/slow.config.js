// These tests take minutes each, so `npm test` leaves them to `npm run test:slow`.
import { defineConfig } from 'vitest/config'

export default defineConfig({ test: { include: ['test/**/*.slow.js'], fileParallelism: false } })
