import { LRUCache } from 'lru-cache'

/** Keeps the `limit` entries that were used last, each for at most `ttlMs`. */
export class Recent<K extends string | number, V extends object | string | number | true> extends LRUCache<
  K,
  V
> {
  constructor(limit: number, ttlMs?: number) {
    // Not `max`, which takes the memory for all its entries at once.
    super({ maxSize: limit, sizeCalculation: () => 1, ttl: ttlMs })
  }

  /** The entry under `key`, which is made if there is none. Finding one does not extend its time. */
  obtain(key: K, make: () => V): V {
    let value = this.get(key)
    if (value === undefined) this.set(key, (value = make()))
    return value
  }
}
