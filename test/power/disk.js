// A disk that can lose power or fill up. It stands under Node's file handles and under LevelDB, so the
// product runs on it unchanged. A sync made in any other way goes unseen, and shows as a loss.
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { resolve, sep } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { Level } from 'level'
import { Platter } from './platter.js'

const mounted = new Set()

export class Disk {
  /** `announced`: the file system says that it is full. `sudden`: only writes do, as under a quota. */
  fullness
  /** Called before each sync, with `file`, `folder` or `index`. If it gives `false`, the sync does nothing. */
  onSync = () => true
  #platter
  #syncMs
  #hasPower = true
  #levelTurns = Promise.resolve()

  /** A sync takes `syncMs`, so that an answer which does not wait for it gets out first. */
  constructor(root, syncMs) {
    this.root = fs.realpathSync(root)
    this.#platter = new Platter(this.root)
    this.#syncMs = syncMs
    mounted.add(this)
  }

  /** From now on nothing more is synced. Stop whatever uses the disk, and then `restore` it. */
  cut() {
    this.#hasPower = false
  }

  restore() {
    this.#platter.rollBack()
    this.#hasPower = true
  }

  unmount() {
    mounted.delete(this)
  }

  async syncHandle(path, handle) {
    const stats = fs.fstatSync(handle.fd, { bigint: true })
    if (!(await this.#sync(stats.isDirectory() ? 'folder' : 'file'))) return
    if (stats.isDirectory()) this.#platter.keepFolder(path)
    else this.#platter.keepFile(stats)
  }

  writeLevel(path, wantsSync, write) {
    return this.inLevelsTurn(async () => {
      this.#ensureWritable()
      // A synced write counts from its start, since readers can see it before it returns.
      if (wantsSync && (await this.#sync('index'))) this.#platter.endUnsynced(path)
      else this.#platter.beginUnsynced(path)
      return write()
    })
  }

  /** LevelDB syncs what it finds in its logs when it opens. */
  async openLevel(path, open) {
    this.#ensureWritable()
    this.#platter.endUnsynced(path)
    return open()
  }

  /** One at a time, so that a log's length tells where a write begins. */
  inLevelsTurn(work) {
    const turn = this.#levelTurns.then(work)
    this.#levelTurns = turn.catch(() => undefined)
    return turn
  }

  async #sync(kind) {
    const isHonoured = this.onSync(kind) !== false
    await sleep(this.#syncMs)
    this.#ensureWritable()
    return isHonoured
  }

  #ensureWritable() {
    if (!this.#hasPower) throw Object.assign(new Error('EIO: the power is off'), { code: 'EIO' })
    if (this.fullness) throw Object.assign(new Error('ENOSPC: No space left on device'), { code: 'ENOSPC' })
  }
}

function diskUnder(path) {
  return [...mounted].find(({ root }) => `${resolve(String(path))}${sep}`.startsWith(root + sep))
}

/** Replaces a method for whatever lies on a mounted disk. `around` gets the disk, the path and the real call. */
function intercept(owner, method, pathOf, around) {
  const real = owner[method]
  owner[method] = function (...args) {
    const path = pathOf(this, args)
    const disk = diskUnder(path)
    const call = () => real.apply(this, args)
    return disk === undefined ? call() : around(disk, resolve(String(path)), call, args)
  }
}

const firstArgument = (_, [path]) => path
const location = (level) => level.location
const writing = (disk, path, call, args) => disk.writeLevel(path, args.at(-1).sync, call)

intercept(fs.promises, 'open', firstArgument, async (disk, path, call) => {
  const handle = await call()
  handle.sync = handle.datasync = () => disk.syncHandle(path, handle)
  return handle
})
intercept(fs, 'statfsSync', firstArgument, (disk, _, call) =>
  disk.fullness === 'announced' ? { ...call(), bavail: 0 } : call(),
)
syncBuiltinESMExports()

for (const method of ['_put', '_del', '_batch', '_clear'])
  intercept(Level.prototype, method, location, writing)
intercept(Level.prototype, '_chainedBatch', location, (_, path, call) => {
  const batch = call()
  intercept(batch, '_write', () => path, writing)
  return batch
})
intercept(Level.prototype, '_open', location, (disk, path, call) => disk.openLevel(path, call))
intercept(Level.prototype, '_close', location, (disk, _, call) => disk.inLevelsTurn(call))
