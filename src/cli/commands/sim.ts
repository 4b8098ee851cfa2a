import type { Commands } from '../invocation.ts'

export const simCommands: Commands = () => undefined
