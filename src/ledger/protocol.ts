import { KiB, MiB } from '../base/bytes.ts'
import { Nothing, RawBytes } from '../base/codec.ts'
import { PageRequest, Position, Run, StatePage, Submission, Tip, VoterMessage } from '../generated/ledger.ts'
import type { Topic } from '../net/gossip.ts'
import { defineMethod } from '../net/method.ts'
import { MAX_BLOCK_BYTES } from './chain/blocks.ts'
import { MAX_TRANSACTION_BYTES } from './chain/transactions.ts'

/** A run or a page is closed once it has this many bytes. */
export const BATCH_BYTES = 512 * KiB
export const MAX_RUN_LENGTH = 256
export const MAX_PAGE_ENTRIES = 4096

const run = { maxResponseBytes: BATCH_BYTES + MAX_BLOCK_BYTES }

export const getGenesis = defineMethod('ledger', 'genesis', Nothing, RawBytes, {
  maxResponseBytes: 256 * KiB,
})
export const getTip = defineMethod('ledger', 'tip', Nothing, Tip, { timeoutMs: 3000 })
export const announce = defineMethod('ledger', 'announce', Tip, Nothing)
export const getBlocks = defineMethod('ledger', 'blocks', Position, Run, run)
export const getHandovers = defineMethod('ledger', 'handovers', Position, Run, run)
export const getStatePage = defineMethod('ledger', 'state-page', PageRequest, StatePage, {
  maxResponseBytes: 2 * MiB,
})
export const submit = defineMethod('ledger', 'submit', Submission, Tip, {
  maxRequestBytes: MAX_TRANSACTION_BYTES + KiB,
})

// Members have a protocol of their own, so that votes never queue behind blocks being fetched.
export const vote = defineMethod('consensus', 'vote', VoterMessage, Nothing, {
  maxRequestBytes: MAX_BLOCK_BYTES,
  priority: 'vote',
})
/** Carries a block `Body` of what is overdue. */
export const forward = defineMethod('consensus', 'forward', RawBytes, Nothing, {
  maxRequestBytes: MAX_BLOCK_BYTES,
  timeoutMs: 1000,
})

export const blocksTopic: Topic = { name: 'blocks', maxBytes: MAX_BLOCK_BYTES, isShortcut: true }
export const transactionsTopic: Topic = {
  name: 'transactions',
  maxBytes: MAX_TRANSACTION_BYTES,
  isShortcut: true,
}
export const ticketsTopic: Topic = { name: 'tickets', maxBytes: 128 }
