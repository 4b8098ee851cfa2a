import { sleep } from '../base/signals.ts'
import type { ServiceContext } from '../ledger/service.ts'
import type { DataFolder } from '../store/folder.ts'
import { REPAIR_ADVICE } from '../store/format.ts'

const SCRUB_PAUSE_MS = 24 * 3_600_000

/** Looks for damage in a running peer's folder, and says what it finds. */
export class FolderMonitor {
  readonly #context: ServiceContext
  readonly #folder: DataFolder

  constructor(context: ServiceContext, folder: DataFolder) {
    this.#context = context
    this.#folder = folder
  }

  get warnings(): string[] {
    const { database, ledger, pieces } = this.#context
    const warnings = this.#folder.renewed.map(
      (name) => `The file ${name} was missing or damaged, and is written anew; check the disk`,
    )
    if (this.#folder.exposed.length > 0)
      warnings.push(
        `Other users can read this peer's secrets in ${this.#folder.path}; make the folder its own, on a file system that has modes`,
      )
    if (database.damage !== undefined)
      warnings.push(`${database.damage}, so this peer deletes nothing; stop it and ${REPAIR_ADVICE}`)
    if (!ledger.recovery.isComplete)
      warnings.push(
        `Since its repair this peer waits for ${ledger.recovery.waitingFor}, and neither votes nor deletes. ` +
          'If no peer has those blocks any more, stop it and run `holdfast repair --accept-loss`',
      )
    if (pieces.damaged > 0)
      warnings.push(
        `${pieces.damaged} piece(s) were found damaged on disk, and are fetched again; check the disk`,
      )
    return warnings
  }

  start(stores: boolean): void {
    const { database, ledger, log, pieces, tasks } = this.#context
    database.damaged.listen((damage) => log.error(`${damage}; stop the peer and ${REPAIR_ADVICE}`))
    pieces.damage.listen((key) => log.warn(`the piece ${key} is damaged on disk`))
    tasks.spawn('checking the folder', async (signal) => {
      if (!database.isSound) await this.#folder.checkIndex(signal)
      await ledger.recovery.completion(signal)
      if (stores) await this.#sweep()
      for (;;) {
        await sleep(SCRUB_PAUSE_MS, signal)
        await this.#folder.checkIndex(signal)
        if (!(await ledger.chain.isIntact())) database.noteDamage('The ledger does not match its hash')
        if (stores) await this.#sweep()
      }
    })
  }

  async #sweep(): Promise<void> {
    const { log, pieces } = this.#context
    const count = await pieces.sweep()
    if (count > 0) log.warn(`set aside ${count} file(s) that the index does not list, as a crash leaves them`)
  }
}
