import type { FaultTable } from './fault.ts'

export const logFaults: FaultTable = {}
