import type { Commands } from '../invocation.ts'

export const upkeepCommands: Commands = () => undefined
