import { mkdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { type Command, Option } from 'commander'
import { CHUNKS_NEEDED, CHUNKS_PER_STRIPE, FULL_REDUNDANCY } from '../../archive/shape.ts'
import { HoldfastError, toError } from '../../base/errors.ts'
import { attackOdds, type ChurnModel, churnOdds } from '../../sim/bounds.ts'
import { type Chart, svgOf, tableOf } from '../../sim/chart.ts'
import { FIGURES, type Scenario } from '../../sim/figures.ts'
import { GRACE_HOURS } from '../../sim/group.ts'
import { decimal, wholeNumber } from '../arguments.ts'
import { examples } from '../examples.ts'
import { type Commands, wantsJson } from '../invocation.ts'
import { formatTable } from '../text.ts'

type DurabilityOptions = Scenario & { figure?: string[]; out?: string }
type BoundsOptions = ChurnModel & { objects: number; attacked: number }

/** These commands never wait, so they make no invocation, and Ctrl-C keeps its default of ending them at once. */
export const simCommands: Commands = (program) => {
  const sim = program.command('sim').description('estimate how durable archives are, with no network')
  const withNetwork = (command: Command): Command =>
    command
      .option('--nodes <count>', 'the size of the network', wholeNumber(1000, 10 ** 7), 100_000)
      .option('--churn <rate>', 'failures for each node and year', decimal(0.01, 1000), 4)

  withNetwork(sim.command('durability').description('simulate archives beside threefold replication'))
    .addOption(new Option('--figure <names...>', 'only these figures').choices(Object.keys(FIGURES)))
    .option('--objects <count>', 'how many objects to follow through time', wholeNumber(1, 100_000), 12)
    .option('--runs <count>', 'how many seeds to average', wholeNumber(1, 1000), 1)
    .option('--seed <number>', 'the first seed', wholeNumber(0, 2 ** 30), 1)
    .option('--out <dir>', 'also write each chart there, as SVG')
    .addHelpText('after', examples({ 'sim durability --nodes 10000 --out charts': 'with SVG charts' }))
    .action(simulate)

  withNetwork(sim.command('bounds').description('calculate the odds of losing an archive'))
    .option('--dishonest <share>', 'the share of nodes that store nothing', decimal(0, 1), 0.33)
    .option(
      '--needed <count>',
      'fragments that give a chunk back',
      wholeNumber(1, 160),
      FULL_REDUNDANCY.needed,
    )
    .option('--wanted <count>', 'fragments in a group', wholeNumber(1, 160), FULL_REDUNDANCY.wanted)
    .option('--chunks-needed <count>', 'chunks that give a stripe back', wholeNumber(1, 64), CHUNKS_NEEDED)
    .option('--chunks <count>', 'chunks in a stripe', wholeNumber(1, 64), CHUNKS_PER_STRIPE)
    .option('--repair-hours <hours>', 'how long a repair waits', decimal(0.01, 100_000), GRACE_HOURS)
    .option('--years <years>', 'how long the archive must last', decimal(0, 1000), 1)
    .option('--objects <count>', 'how many stripes the network holds', wholeNumber(1), 1_000_000)
    .option('--attacked <count>', 'how many groups an attacker can destroy', wholeNumber(0), 100)
    .addHelpText('after', examples({ 'sim bounds --dishonest 0.2': '' }))
    .action(calculate)
}

async function simulate({ figure, out, ...scenario }: DurabilityOptions, command: Command): Promise<void> {
  const figures: Record<string, Chart> = {}
  for (const [name, draw] of Object.entries(FIGURES)) {
    if (figure?.includes(name) === false) continue
    const chart = (figures[name] = draw(scenario))
    if (out !== undefined) await saveChart(out, `figure-${name}.svg`, chart)
    if (!wantsJson(command))
      console.log(`Figure ${name}. ${chart.title}\n${chart.yLabel}\n\n${formatTable(tableOf(chart))}\n`)
  }
  if (wantsJson(command)) console.log(JSON.stringify({ scenario, figures }))
}

async function saveChart(dir: string, name: string, chart: Chart): Promise<void> {
  try {
    await mkdir(dir, { recursive: true })
    await writeFile(join(dir, name), svgOf(chart))
  } catch (cause) {
    throw new HoldfastError('INVALID_INPUT', `Cannot write charts to ${dir}: ${toError(cause).message}`, {
      cause,
    })
  }
}

function calculate(options: BoundsOptions, command: Command): void {
  if (options.needed > options.wanted || options.chunksNeeded > options.chunks) {
    command.error('error: a code cannot need more pieces than it has')
  }
  const odds = { ...churnOdds(options), attack: attackOdds(options, options.objects, options.attacked) }
  const rows = [
    ['Churn ruins a given group', odds.group],
    ['Churn ruins any group of a stripe (lemma 4.1)', odds.anyGroup],
    ['Churn ruins the stripe', odds.object],
    ['The attack ruins any stripe (lemma 4.2)', odds.attack],
  ] as const
  console.log(
    wantsJson(command)
      ? JSON.stringify(odds)
      : formatTable(rows.map(([event, value]) => [event, value.toExponential(1)])),
  )
}
