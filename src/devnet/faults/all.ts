import { archiveFaults } from './archive.ts'
import { blobFaults } from './blobs.ts'
import { chunkFaults } from './chunks.ts'
import type { FaultTable } from './fault.ts'
import { kvFaults } from './kv.ts'
import { ledgerFaults } from './ledger.ts'
import { logFaults } from './logs.ts'

export const FAULT_TABLES: readonly FaultTable[] = [
  ledgerFaults,
  blobFaults,
  chunkFaults,
  archiveFaults,
  kvFaults,
  logFaults,
]
