import type { Commands } from '../invocation.ts'

export const logCommands: Commands = () => undefined
