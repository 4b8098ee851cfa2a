import { Option } from 'commander'
import { port, repeated } from './arguments.ts'

export interface ApiFlags {
  apiPort?: number
  apiHost?: string
  apiName?: string[]
  openPublisher?: boolean
}

/** The options of every command that serves HTTP. */
export function apiOptions(): Option[] {
  return [
    new Option('--api-port <port>', 'the HTTP port; 0 picks one (default: 31415 if free)').argParser(port),
    new Option('--api-host <address>', 'the address to serve HTTP on (default: 127.0.0.1)'),
    new Option('--api-name <name>', 'a host name that HTTP clients may use, besides localhost').argParser(
      repeated,
    ),
    new Option('--open-publisher', 'let anyone store blobs and quilts over HTTP, at your cost'),
    new Option('--no-open-publisher', 'ask for the token on every write'),
  ]
}
