import type { FileStatus } from './storage-class.ts'

export interface Safety {
  level: 'safe' | 'degraded' | 'at-risk' | 'unreadable'
  summary: string
}

/** What a count of pieces means, in words. */
export function safetyOf({ held, wanted, needed }: FileStatus['pieces']): Safety {
  const spare = held - needed
  if (spare < 0) {
    const summary = `Unreadable for now: only ${held} of its pieces can be reached, and it needs ${needed}. It returns if their holders do.`
    return { level: 'unreadable', summary }
  }
  if (spare === 0)
    return {
      level: 'at-risk',
      summary: 'At risk: it can be read, but would not survive the loss of another piece.',
    }
  return held >= wanted
    ? {
        level: 'safe',
        summary: `Safe: all ${wanted} pieces are in place, and it would survive the loss of any ${spare}.`,
      }
    : {
        level: 'degraded',
        summary: `Degraded: ${wanted - held} of ${wanted} pieces are missing or out of reach; it would survive the loss of ${spare} more.`,
      }
}
