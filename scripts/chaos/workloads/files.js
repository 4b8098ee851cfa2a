import { digest, seededBytes } from '../../../test/support/data.js'
import { isSetback } from '../checker.js'

const KiB = 1024
const EPOCHS = 500
/** Beyond `kept`, files are deleted. The sizes lie on both sides of what a peer keeps inside its index. */
const CLASSES = {
  blob: { kept: 24, sizes: [1, 300 * KiB] },
  chunks: { kept: 24, sizes: [1, 24 * KiB] },
  archive: { kept: 3, sizes: [1, 400 * KiB] },
}

/** Files of one storage class, and the record of those that were acknowledged. */
export class Files {
  pauseMs = 3000
  #class
  #checker
  #live = new Set()
  #deleted = []
  #made = 0

  constructor(storageClass, { checker }) {
    this.#class = storageClass
    this.#checker = checker
  }

  async step(client, dice) {
    const file = dice.pick([...this.#live])
    if (this.#live.size > CLASSES[this.#class].kept) return this.#delete(file)
    if (file === undefined || dice.oneIn(2)) return this.#put(client, dice)
    const start = dice.between(0, file.size - 1)
    await this.#get(
      client,
      file,
      dice.oneIn(3) ? { start, end: dice.between(start + 1, file.size) } : undefined,
    )
  }

  async probe([writer, reader], dice) {
    await this.#get(reader, await this.#put(writer, dice))
  }

  /** Looks at the files that there are now, since newer ones may still be on their way to slow holders. */
  inspector(client) {
    const doubtful = new Set(this.#live)
    return async () => {
      const flaws = []
      for (const file of doubtful) {
        const { pieces } = (await this.#whileLive(file, () => client.ask('fileStatus', file.id))) ?? {}
        if (pieces?.held === pieces?.wanted) doubtful.delete(file)
        else flaws.push(`${this.#class} ${file.id} has ${pieces.held} of ${pieces.wanted} pieces`)
      }
      return flaws
    }
  }

  async audit(clients) {
    for (const [at, file] of [...this.#live].entries()) await this.#get(clients[at % clients.length], file)
    for (const { id } of this.#deleted) {
      const outcome = await clients[0].ask('getFile', id).catch(({ code }) => code)
      this.#checker.ensure(['NOT_FOUND', 'EXPIRED'].includes(outcome), `The deleted ${id} gives ${outcome}`)
    }
  }

  async #put(owner, dice) {
    // Two files of a few bytes could be the same file.
    const size = 16 + dice.between(...CLASSES[this.#class].sizes)
    const content = { seed: `${this.#class} ${this.#made++}`, size }
    const options = { class: this.#class, epochs: EPOCHS }
    const id = await this.#checker.perform(`${this.#class} put`, owner, 'putFile', { ...content, ...options })
    const file = { ...content, id, owner }
    this.#live.add(file)
    return file
  }

  #get(client, file, range) {
    return this.#whileLive(file, async () => {
      const got = await this.#checker.perform(`${this.#class} get`, client, 'getFile', file.id, range)
      const due = digest(seededBytes(file.size, file.seed).subarray(range?.start, range?.end))
      this.#checker.ensure(got === due, `Wrong bytes of ${file.id}: ${got} instead of ${due}`)
    })
  }

  /** It is read first, or its loss would go unseen. */
  async #delete(file) {
    await this.#get(file.owner, file)
    if (!this.#live.delete(file)) return
    await this.#checker.perform(`${this.#class} delete`, file.owner, 'deleteFile', file.id)
    this.#deleted.push(file)
  }

  /** A file that is deleted meanwhile may be missing. */
  async #whileLive(file, work) {
    try {
      return this.#live.has(file) ? await work() : undefined
    } catch (error) {
      if (this.#live.has(file) || !(isSetback(error) || ['NOT_FOUND', 'EXPIRED'].includes(error.code)))
        throw error
    }
  }
}
