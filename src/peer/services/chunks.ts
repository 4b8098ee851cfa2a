import type { StorageClass } from '../../files/storage-class.ts'
import type { Service } from './service.ts'

export const chunks: Service<StorageClass | undefined> = {
  module: { calls: [] },
  client: () => undefined,
  keeper: () => ({
    start: () => Promise.resolve(),
    settle: () => Promise.resolve({ changed: 0, failed: 0 }),
  }),
}
