/** For `addHelpText('after', …)`. Each key is a command line without `holdfast`, and its value says what it does. */
export function examples(lines: Record<string, string>): string {
  const width = Math.max(...Object.keys(lines).map((line) => line.length))
  const rows = Object.entries(lines).map(([line, effect]) =>
    `  holdfast ${line.padEnd(width)}  ${effect && `# ${effect}`}`.trimEnd(),
  )
  return `\nExamples:\n${rows.join('\n')}`
}
