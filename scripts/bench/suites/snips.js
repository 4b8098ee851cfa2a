// SNIPS's proofs, its metadata beside lists of ids, its convergence, and 40 real peers under churn.
import { replacing, resizing } from '../chunks/churn.js'
import { proofs } from '../chunks/proofs.js'
import { metadata, overlap } from '../chunks/sync.js'

export default async function snips() {
  for (const part of [proofs, metadata, overlap, resizing, replacing]) await part()
}
