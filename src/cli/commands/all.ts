import type { Commands } from '../invocation.ts'
import { devnetCommands } from './devnet.ts'
import { fileCommands } from './files.ts'
import { identityCommands } from './identity.ts'
import { kvCommands } from './kv.ts'
import { logCommands } from './log.ts'
import { operatorCommands } from './operator.ts'
import { repairCommands } from './repair.ts'
import { runCommands } from './run.ts'
import { simCommands } from './sim.ts'
import { statusCommands } from './status.ts'
import { upkeepCommands } from './upkeep.ts'

export const ALL_COMMANDS: readonly Commands[] = [
  devnetCommands,
  runCommands,
  fileCommands,
  statusCommands,
  kvCommands,
  logCommands,
  operatorCommands,
  upkeepCommands,
  repairCommands,
  identityCommands,
  simCommands,
]
