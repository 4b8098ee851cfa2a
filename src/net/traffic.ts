export interface ByteCounts {
  sent: number
  received: number
}

/** Bytes on the wire by protocol name, before encryption and multiplexing. */
export class Traffic {
  readonly #counts = new Map<string, ByteCounts>()

  of(protocol: string): ByteCounts {
    const counts = this.#counts.get(protocol) ?? { sent: 0, received: 0 }
    this.#counts.set(protocol, counts)
    return counts
  }

  report(): Record<string, ByteCounts> {
    return structuredClone(Object.fromEntries(this.#counts))
  }
}
