import type { Command } from 'commander'
import { ensure } from '../../base/errors.ts'
import type { RepairReport } from '../../peer/repair.ts'
import { examples } from '../examples.ts'
import { type Commands, invocationOf, isDevnetFolder } from '../invocation.ts'

export const repairCommands: Commands = (program) => {
  program
    .command('repair')
    .description("mend a stopped peer's damaged folder, so that it starts and fetches what is lost")
    .option('--accept-loss', 'go on without the ledger blocks that are lost; only if no other peer has them')
    .addHelpText('after', examples({ repair: 'deletes no piece, and says what it did' }))
    .action(async ({ acceptLoss }: { acceptLoss?: true }, command: Command) => {
      const invocation = invocationOf(command)
      const { dir, signal } = invocation
      ensure(!isDevnetFolder(dir), 'INVALID_DIR', `${dir} holds a devnet; give one of its peers/ with --dir`)
      const { repairFolder } = await import('../../peer/repair.ts')
      const report = await repairFolder(dir, { acceptLoss, signal })
      invocation.print(report, describeRepair(report))
    })
}

function describeRepair({ found, done, pieces, height }: RepairReport): string {
  const { intact, recovered, lost, setAside } = pieces
  return [
    ...found.map((damage) => `Found: ${damage}.`),
    found.length + recovered + lost === 0 && 'Found no damage.',
    `Kept ${intact} intact piece(s), and the ledger up to block ${height}.`,
    recovered > 0 && `${recovered} of them were missing from the index.`,
    lost > 0 && `${lost} piece(s) are damaged or missing; the peer will fetch them from others.`,
    setAside > 0 && `${setAside} file(s) belong to no known piece, and stay in pieces/set-aside for 30 days.`,
    ...done.map((step) => `${step}.`),
  ]
    .filter(Boolean)
    .join('\n')
}
