import { deferred } from '../base/deferred.ts'

// libp2p relies on this; without it, every dial on Node 20 dies with ECONNRESET.
if (!('withResolvers' in Promise)) {
  Object.defineProperty(Promise, 'withResolvers', { value: deferred, configurable: true, writable: true })
}
