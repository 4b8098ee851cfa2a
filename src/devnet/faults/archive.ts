import type { FaultTable } from './fault.ts'

export const archiveFaults: FaultTable = {}
