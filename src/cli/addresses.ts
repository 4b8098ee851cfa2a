import type { Command } from 'commander'
import { parseAddress } from '../files/links.ts'
import { ApiClient, askAndPrint } from './api-client.ts'
import { resolveStoredId } from './buckets.ts'
import { type Invocation, invocationOf } from './invocation.ts'

export const ADDRESS_HELP = 'an id, ID/path in a folder, or TOKEN/KEY for an id that a bucket holds'

/** Every command takes the same ways to name a file. */
export async function resolveAddress(
  invocation: Invocation,
  address: string,
): Promise<ReturnType<typeof parseAddress>> {
  return parseAddress(await resolveStoredId(address, () => ApiClient.connect(invocation)))
}

/** The whole of a command that makes one request to a route under `/v1/files/ID`. */
export async function askAboutFile(
  command: Command,
  address: string,
  { method, route = '', query, fields }: { method: string; route?: string; query?: object; fields?: object },
  asText: (result: never) => string,
): Promise<void> {
  const { id, path } = await resolveAddress(invocationOf(command), address)
  const request = { query: { ...query, path: path || undefined }, fields }
  await askAndPrint(command, method, `/v1/files/${id}${route}`, request, asText)
}
