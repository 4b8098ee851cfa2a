import { KiB, MiB } from '../base/bytes.ts'
import { Nothing, RawBytes } from '../base/codec.ts'
import { Assignment, Invitation, Results } from '../generated/batch.ts'
import {
  Ballot,
  Body,
  Deposit,
  Height,
  Inquiry,
  MempoolState,
  Outlines,
  Place,
  Submission,
  TransactionState,
  Whereabouts,
} from '../generated/log.ts'
import { TermCopy } from '../generated/log-state.ts'
import type { Topic } from '../net/gossip.ts'
import { defineMethod } from '../net/method.ts'
import { MAX_CLAIM_BYTES } from './chain/roles.ts'
import { MAX_BODY_BYTES, MAX_OUTLINE_BYTES } from './limits.ts'

/** An answer with outlines is closed once it has this many bytes. */
export const OUTLINES_BYTES = 512 * KiB
export const MAX_OUTLINES = 64
export const MAX_DIGEST_CLAIMS = 32
/** How long a member keeps a request that waits for a block. */
export const WATCH_MS = 20_000

const FRAMED_BODY_BYTES = MAX_BODY_BYTES + 64 * KiB
const body = { maxResponseBytes: FRAMED_BODY_BYTES }
const waiting = { timeoutMs: WATCH_MS + 5000 }

export const submit = defineMethod('log', 'submit', Submission, Nothing, {
  maxRequestBytes: FRAMED_BODY_BYTES + 128 * KiB,
})
export const getMempool = defineMethod('log', 'mempool', Place, MempoolState, { maxResponseBytes: 64 * KiB })
export const getOutlines = defineMethod('log', 'outlines', Place, Outlines, {
  maxResponseBytes: OUTLINES_BYTES + MAX_OUTLINE_BYTES,
})
export const getBody = defineMethod('log', 'body', Place, Body, body)
/** The same request for upkeep, which leaves the asker's line to others first. */
export const recoverBody: typeof getBody = { ...getBody, priority: 'bulk' }
export const getPage = defineMethod('log', 'page', Place, Body, body)
export const getStoredHeight = defineMethod('log', 'stored', Place, Height, { timeoutMs: 5000 })
export const locate = defineMethod('log', 'locate', Inquiry, Whereabouts, {
  maxResponseBytes: 512 * KiB,
  timeoutMs: 10_000,
})

// A peer has only so many requests open on one protocol, so each kind that waits has its own, and so have votes.
export const getTransactionState = defineMethod('log-outcome', 'state', Inquiry, TransactionState, waiting)
export const watch = defineMethod('log-watch', 'watch', Place, Height, waiting)

export const vote = defineMethod('log-consensus', 'vote', Ballot, Nothing, {
  maxRequestBytes: 2 * MiB,
  priority: 'vote',
})
export const announce = defineMethod('log-consensus', 'announce', Place, Nothing)

export const assign = defineMethod('batch', 'assign', Assignment, Results, {
  maxRequestBytes: FRAMED_BODY_BYTES,
  maxResponseBytes: 512 * KiB,
})
export const invite = defineMethod('batch', 'invite', Invitation, RawBytes)
export const deposit = defineMethod('batch', 'deposit', Deposit, RawBytes, {
  maxRequestBytes: FRAMED_BODY_BYTES + MAX_OUTLINE_BYTES,
  priority: 'bulk',
})

export const witness = defineMethod('batch', 'witness', TermCopy, RawBytes, {
  maxRequestBytes: 4 * KiB,
  timeoutMs: 300_000,
})

export const resultsTopic: Topic = { name: 'batch-results', maxBytes: MAX_DIGEST_CLAIMS * MAX_CLAIM_BYTES }
