import type { Service } from './service.ts'

export type KeyValue = object

export const kv: Service<KeyValue> = {
  module: { calls: [] },
  client: () => ({}),
  keeper: () => ({
    start: () => Promise.resolve(),
    settle: () => Promise.resolve({ changed: 0, failed: 0 }),
  }),
}
