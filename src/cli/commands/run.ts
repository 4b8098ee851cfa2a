import type { Command } from 'commander'
import { apiOptions } from '../api-flags.ts'
import { duration, repeated, sizeOrNone, wholeNumber } from '../arguments.ts'
import { examples } from '../examples.ts'
import { type Commands, invocationOf } from '../invocation.ts'
import type { StartOptions } from '../run-peer.ts'
import { becomeService } from '../service.ts'

interface InitOptions {
  listen?: string[]
  shards?: number
  epoch?: number
  strictChallenges?: boolean
  deposit?: number
}

export const runCommands: Commands = (program) => {
  program
    .command('init')
    .description('found a network, with this folder as its first peer')
    .option('--listen <multiaddr>', 'where to listen (default: a free port on loopback)', repeated)
    .option('--shards <count>', 'fixed for good (default: 10)', wholeNumber(4))
    .option('--epoch <duration>', 'the length of an epoch (default: 1d)', duration)
    .option('--strict-challenges', 'serve readers secondary slivers only')
    .option('--deposit <credits>', 'charge this for registering, not a proof of work', wholeNumber(0))
    .addHelpText(
      'after',
      examples({
        init: 'a network on loopback',
        'init --listen /ip4/0.0.0.0/tcp/4001 --epoch 12h': 'one that others can reach',
      }),
    )
    .action(async ({ epoch, ...rules }: InitOptions, command: Command) => {
      const invocation = invocationOf(command)
      const { foundNetwork } = await import('../../peer/founding.ts')
      const founded = await foundNetwork({ ...rules, epochMs: epoch, dir: invocation.dir })
      invocation.print(
        founded,
        `Founded network ${founded.networkId} in ${invocation.dir}.\nRun it with \`holdfast start\`.`,
      )
    })

  const start = program
    .command('start')
    .description('run a peer until it is interrupted; the folder remembers every flag but those for HTTP')
    .option('--join <invite>', 'the network to join; needed only once')
    .option('--listen <multiaddr>', 'where to listen (default: free ports)', repeated)
    .option('--capacity <size>', 'the most disk to use, like 100GB, or none', sizeOrNone)
    .option('--max-upload <rate>', 'bytes a second, like 2MB/s, or none', sizeOrNone)
    .option('--max-download <rate>', 'the same, inwards', sizeOrNone)
    .option('--max-connections <count>', '(default: 300)', wholeNumber(4))
    .option(
      '--announce <multiaddr>',
      'another address at which it is reached, such as a forwarded port',
      repeated,
    )
    .option('--no-announce', 'forget those')
    .option('--upnp', 'ask the router to forward its ports')
    .option('--no-upnp', 'do not (the default)')
    .option('--mdns', 'find peers on the local network')
    .option('--no-mdns', 'do not (the default)')
    .option('--relay', 'carry traffic for peers behind NAT (the default)')
    .option('--no-relay', 'carry none')
    .option('--client', 'only read and write, and hold nothing for others')
    .option('--no-client', 'hold data for others (the default)')
    .addHelpText(
      'after',
      examples({
        'start --join INVITE --capacity 100GB': 'join, and hold data for others',
        'start --join INVITE --client': 'join only to read and write',
        'start --max-upload 1MB/s --upnp': 'on a home connection',
        start: 'run again, as before',
      }),
    )
    .action(async (options: StartOptions, command: Command) => {
      const invocation = invocationOf(command)
      becomeService(invocation.signal)
      await (await import('../run-peer.ts')).runPeer(invocation, options)
    })
  for (const option of apiOptions()) start.addOption(option)
}
