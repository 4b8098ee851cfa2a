// These tests need namespaces of their own, so `npm test` leaves them to `npm run test:netns`.
import { defineConfig } from 'vitest/config'

export default defineConfig({
  test: {
    include: ['test/netns/*.netns.js'],
    fileParallelism: false,
    testTimeout: 180_000,
    hookTimeout: 60_000,
  },
})
