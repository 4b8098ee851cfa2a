import type { FaultTable } from './fault.ts'

export const chunkFaults: FaultTable = {}
