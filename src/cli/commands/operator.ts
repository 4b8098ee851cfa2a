import type { Command } from 'commander'
import type { Settling } from '../../ledger/service.ts'
import type { PeerInfo } from '../../peer/info.ts'
import { ask, askAndPrint } from '../api-client.ts'
import { wholeNumber } from '../arguments.ts'
import { examples } from '../examples.ts'
import { type Commands, invocationOf } from '../invocation.ts'
import { formatTable } from '../text.ts'

export const operatorCommands: Commands = (program) => {
  for (const [action, description] of [
    ['stake', 'stake credits, to hold shards from the next epoch on'],
    ['unstake', 'take stake back; it returns to the balance two epochs later'],
  ] as const) {
    program
      .command(action)
      .description(description)
      .argument('<amount>', 'in credits', wholeNumber(1))
      .addHelpText('after', examples({ [`${action} 500`]: '' }))
      .action((amount: number, _options: object, command: Command) =>
        moveCredits(command, action, { amount }),
      )
  }

  program
    .command('transfer')
    .description('send credits to another peer')
    .argument('<peer-id>')
    .argument('<amount>', 'in credits', wholeNumber(1))
    .option('-f, --force', 'even if the ledger has never seen that peer')
    .addHelpText(
      'after',
      examples({
        'transfer 12D3KooW… 500': '`holdfast status` shows a peer its id',
        'transfer 12D3KooW… 500 --force': 'to a newcomer',
      }),
    )
    .action((to: string, amount: number, { force }: { force?: boolean }, command: Command) =>
      moveCredits(command, 'transfer', { to, amount, ...(!force && { knownOnly: true }) }),
    )

  program
    .command('peers')
    .description('list the committee')
    .addHelpText('after', examples({ peers: '', 'peers --json': 'with the shards of each' }))
    .action(async (_options: object, command: Command) => {
      const invocation = invocationOf(command)
      const { committee, leader } = await ask<PeerInfo>(invocation, 'GET', '/v1/peer')
      const rows = committee.map(({ id, stake, shards, connected }) => [
        id,
        stake,
        shards.length,
        connected ? 'yes' : 'no',
        id === leader ? 'leader' : '',
      ])
      invocation.print(committee, formatTable([['PEER', 'STAKE', 'SHARDS', 'CONNECTED', ''], ...rows]))
    })

  program
    .command('invite')
    .description('print what another peer needs to join this network')
    .addHelpText('after', examples({ invite: 'give the result to `holdfast start --join`' }))
    .action((_options: object, command: Command) =>
      askAndPrint(command, 'GET', '/v1/peer/invite', {}, ({ invite }: { invite: string }) => invite),
    )

  program
    .command('scrub')
    .description('check everything that this peer holds now, and repair it')
    .addHelpText('after', examples({ scrub: 'after a disk fault, say' }))
    .action((_options: object, command: Command) =>
      askAndPrint(command, 'POST', '/v1/peer/scrub', {}, describeScrub),
    )
}

function moveCredits(command: Command, action: string, fields: object): Promise<void> {
  return askAndPrint(command, 'POST', `/v1/peer/${action}`, { fields }, describeCredits)
}

function describeCredits({ balance, stake, unstaking }: PeerInfo['credits']): string {
  return `Balance ${balance}, staked ${stake}, unstaking ${unstaking}.`
}

function describeScrub({ changed, failed, warnings = [] }: Settling & { warnings?: string[] }): string {
  return [`Repaired or collected ${changed} pieces; ${failed} wait for another try.`, ...warnings].join('\n')
}
