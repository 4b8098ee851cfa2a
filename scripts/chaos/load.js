import { setTimeout as sleep } from 'node:timers/promises'
import { isSetback } from './checker.js'
import { Files } from './workloads/files.js'
import { Keys } from './workloads/keys.js'
import { Records } from './workloads/records.js'

/** Has each client work on each kind of data, all at once, with pauses that leave one core enough. */
export class Load {
  buckets
  workloads
  #run
  #loops = []
  #isRunning = true

  constructor(run) {
    this.#run = run
    this.buckets = ['many', 'one'].map((writers) => new Keys(writers, run))
    const files = ['blob', 'chunks', 'archive'].map((storageClass) => new Files(storageClass, run))
    this.workloads = [...files, ...this.buckets, new Records(run)]
  }

  async start() {
    const { cluster, checker, dice } = this.#run
    await Promise.all(this.workloads.map((workload) => workload.prepare?.()))
    this.#loops = this.workloads.flatMap((workload, at) =>
      cluster.clients.map((client) =>
        this.#keepAt(workload, client, dice.fork(`${at}/${client.name}`)).catch(checker.fail),
      ),
    )
  }

  /** Resolves once each kind of data has been written by one client and read by the other. */
  async probe(dice) {
    const { cluster, checker } = this.#run
    const clients = dice.shuffled(cluster.clients)
    await Promise.all(
      this.workloads.map(async (workload) => {
        await checker.until('every kind of operation makes progress', () => workload.probe(clients, dice))
        workload.check?.()
      }),
    )
  }

  async stop() {
    this.#isRunning = false
    await Promise.all(this.#loops)
  }

  async #keepAt(workload, client, dice) {
    const { checker } = this.#run
    while (this.#isRunning) {
      await sleep(dice.between(0, 2 * workload.pauseMs))
      // Between storms, most of the core is left to the repairs.
      if (!client.isUp || (checker.activeFaults === 0 && !dice.oneIn(4))) continue
      await workload.step(client, dice).catch((error) => {
        if (!isSetback(error)) throw error
      })
    }
  }
}
