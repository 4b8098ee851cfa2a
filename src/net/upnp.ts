import { type UPnPNATClient, type UPnPNATComponents, uPnPNAT } from '@libp2p/upnp-nat'
import { isPrivateIp } from '@libp2p/utils'
import { toError } from '../base/errors.ts'
import type { Report } from './report.ts'

type Gateway = Awaited<ReturnType<UPnPNATClient['getGateway']>>

// If these two differ, finding a router late leaves a timer behind that keeps the process alive.
const UPNP = { autoConfirmAddress: true, initialGatewaySearchInterval: 60_000, gatewaySearchTimeout: 60_000 }
const BY_HAND = 'forward the port by hand'

/** libp2p's UPnP service, which only logs its failures, with a way to ask how it has fared. */
export function reportingUpnp(components: UPnPNATComponents): { report(): Report } {
  const service = uPnPNAT(UPNP)(components)
  const client = service.portMappingClient
  const search = client.findGateways.bind(client)
  const progress = new Progress()
  client.findGateways = async function* (options) {
    try {
      for await (const gateway of search(options)) yield progress.watch(gateway)
    } catch (error) {
      if (!options?.signal?.aborted)
        progress.fail(`the search for a router failed (${toError(error).message}); ${BY_HAND}`)
      throw error
    }
  }
  return Object.assign(service, { report: () => progress.report() })
}

class Progress {
  readonly #watched = new WeakSet<Gateway>()
  readonly #forwarded = new Set<string>()
  #hasRouter = false
  #failure: string | undefined

  report(): Report {
    if (this.#forwarded.size > 0)
      return { works: true, detail: `the router forwards ${[...this.#forwarded].join(', ')}` }
    const waiting = this.#hasRouter
      ? 'the router has answered, but has forwarded no port yet; ask again in a few seconds'
      : `no router has answered; turn UPnP on in the router, or ${BY_HAND}`
    return { works: false, detail: this.#failure ?? waiting }
  }

  fail(detail: string): void {
    this.#failure = detail
  }

  watch(gateway: Gateway): Gateway {
    if (this.#watched.has(gateway)) return gateway
    this.#watched.add(gateway)
    this.#hasRouter = true
    const [externalIp, map] = [gateway.externalIp.bind(gateway), gateway.map.bind(gateway)]
    gateway.externalIp = async (options) => {
      const host = await this.#attempt('tell its outside address', externalIp(options))
      if (isPrivateIp(host))
        this.fail(
          `the router's outside address, ${host}, is private, so another router lies beyond it; forward the port on both, or ask your provider for a public address`,
        )
      return host
    }
    gateway.map = async (port, host, options) => {
      const mapping = await this.#attempt(`forward port ${port}`, map(port, host, options))
      this.#forwarded.add(`${mapping.protocol} port ${mapping.externalPort}`)
      return mapping
    }
    return gateway
  }

  async #attempt<T>(what: string, request: Promise<T>): Promise<T> {
    try {
      return await request
    } catch (error) {
      this.fail(
        `the router did not ${what} (${toError(error).message}); allow that in its UPnP settings, or ${BY_HAND}`,
      )
      throw error
    }
  }
}
