import type { Service } from './service.ts'

export type Logs = object

export const logs: Service<Logs> = {
  module: { calls: [] },
  client: () => ({}),
  keeper: () => ({
    start: () => Promise.resolve(),
    settle: () => Promise.resolve({ changed: 0, failed: 0 }),
  }),
}
