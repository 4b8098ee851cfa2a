import { blobFaults } from './blobs.ts'
import type { FaultTable } from './fault.ts'
import { ledgerFaults } from './ledger.ts'

export const FAULT_TABLES: readonly FaultTable[] = [ledgerFaults, blobFaults]
