import { fromHex, NO_BYTES, toHex } from '../../src/base/bytes.ts'
import { ANSWERS } from '../../src/kv/keeper/answers.ts'
import { Holdings } from '../../src/kv/keeper/holdings.ts'
import { Seat } from '../../src/kv/keeper/seat.ts'

const ALLOWANCE = { size: 2 ** 20, isDraft: false }

/** The product's seat, on a disk in memory whose writes take simulated time. */
export class SimulatedServer {
  registers = new Map()
  fragments = new Map()
  #generation
  #saved
  #sync
  #life
  #seat

  /** `sync` resolves when a write has reached the disk. */
  constructor({ generation, key }, record, sync) {
    this.#generation = generation
    this.#saved = { bucket: NO_BYTES, groupKey: key, sealed: false, used: 0, occupied: 0, ...record }
    this.#sync = sync
    this.restart()
  }

  answer(method, request) {
    return ANSWERS.get(method)(this.#seat, request, ALLOWANCE)
  }

  /** Answers as if the request had changed the register, and leaves it as it was. */
  answerWithoutSaving(method, request) {
    const ignore = async () => undefined
    return ANSWERS.get(method)(
      this.#seatOn({ ...this.#disk(), save: ignore, deleteFragment: ignore }),
      request,
      ALLOWANCE,
    )
  }

  collect() {
    return this.#seat.holdings.collect()
  }

  /** Loses its memory and its unsynced writes. The requests that it was serving fail. */
  restart() {
    this.#life = {}
    this.#seat = this.#seatOn(this.#disk())
  }

  #seatOn(disk) {
    return new Seat(this.#generation, new Holdings({ ...this.#saved }, disk), { now: () => 0 })
  }

  #disk() {
    const life = this.#life
    const { registers, fragments } = this
    let earlier
    const durably = (change) => {
      const synced = Promise.allSettled([earlier, this.#sync()])
      return (earlier = synced.then(() => {
        if (life !== this.#life) throw new Error('Crashed')
        change()
      }))
    }
    const nameOf = (id, stamp) => toHex(id) + toHex(stamp)
    return {
      register: (id) => registers.get(toHex(id)),
      registers: (after, limit) =>
        [...registers.keys()]
          .sort()
          .filter((id) => id > toHex(after))
          .slice(0, limit)
          .map((id) => [fromHex(id), registers.get(id)]),
      save: ({ ...record }, changed) =>
        durably(() => {
          this.#saved = record
          if (changed) registers.set(toHex(changed[0]), changed[1])
        }),
      fragment: async (id, stamp) => fragments.get(nameOf(id, stamp)),
      putFragment: (id, stamp, fragment) => durably(() => fragments.set(nameOf(id, stamp), fragment)),
      deleteFragment: (id, stamp) => durably(() => fragments.delete(nameOf(id, stamp))),
    }
  }
}
