import type { FaultTable } from './fault.ts'

export const kvFaults: FaultTable = {}
