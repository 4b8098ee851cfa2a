import type { Command } from 'commander'

const DASHED_ID = /^-[\w-]{42}(\/|$)/

/**
 * One blob id in 64 starts with a dash, and would be taken for an option. So it is parsed with a space
 * in front, which goes again before the command runs: it may be a value to store, or a file's name.
 */
export function parseWithDashedIds(program: Command, argv: readonly string[]): Promise<Command> {
  const masked = argv.map((word) => (DASHED_ID.test(word) ? ` ${word}` : word))
  const unmask = (value: unknown): unknown => argv[masked.indexOf(value as string)] ?? value
  program.hook('preAction', (_program, command) => {
    command.processedArgs = command.processedArgs.map(unmask)
    for (const options of [program.opts(), command.opts()])
      for (const [name, value] of Object.entries(options)) options[name] = unmask(value)
  })
  return program.parseAsync(masked)
}
