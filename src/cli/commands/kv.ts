import type { Commands } from '../invocation.ts'

export const kvCommands: Commands = () => undefined
