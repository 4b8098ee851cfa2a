// What a folder would hold after a power cut, by the least that POSIX promises: a file's bytes up to its
// last sync, and a folder's names as of its own. The notes lie beside the folder, and so outlive SIGKILL.
import * as fs from 'node:fs'
import { join, relative } from 'node:path'

const FOLDER = 'folder'

const isLevelDb = (path) => fs.existsSync(join(path, 'LOCK'))
const logsOf = (path) => fs.readdirSync(path).filter((name) => name.endsWith('.log'))
const remove = (path) => fs.rmSync(path, { recursive: true, force: true })
const statOf = (path) => fs.statSync(path, { bigint: true, throwIfNoEntry: false })

export class Platter {
  #root
  #notes

  /** The first time, all that is in `root` counts as synced. */
  constructor(root) {
    this.#root = root
    this.#notes = `${root}.platter`
    if (!fs.existsSync(this.#notes)) this.keepAll()
  }

  keepAll() {
    remove(this.#notes)
    fs.mkdirSync(this.#notes)
    this.#keepTree(this.#root)
  }

  keepFile({ ino, size }) {
    this.#write(`length-${ino}`, Number(size))
  }

  keepFolder(path) {
    const entries = fs.readdirSync(path, { withFileTypes: true }).flatMap((entry) => {
      const target = entry.isDirectory() ? FOLDER : this.#pin(join(path, entry.name))
      return target === undefined ? [] : [[entry.name, target]]
    })
    this.#write(this.#noteOn('names', path), entries)
  }

  /** LevelDB appends each write to its log, so those from here on can be cut off again. */
  beginUnsynced(database) {
    const note = this.#noteOn('logs', database)
    if (this.#read(note) !== undefined) return
    const lengths = logsOf(database).map((name) => [name, Number(statOf(join(database, name))?.size ?? 0)])
    this.#write(note, Object.fromEntries(lengths))
  }

  endUnsynced(database) {
    remove(join(this.#notes, this.#noteOn('logs', database)))
  }

  /** Drops all that was not synced. Nothing may have the folder open. */
  rollBack() {
    this.#rollBack(this.#root)
    this.keepAll()
  }

  #rollBack(path) {
    if (isLevelDb(path)) return this.#trimLogs(path)
    const entries = new Map(this.#read(this.#noteOn('names', path)))
    fs.mkdirSync(path, { recursive: true })
    for (const name of fs.readdirSync(path)) if (entries.get(name) !== FOLDER) remove(join(path, name))
    for (const [name, target] of entries) {
      if (target === FOLDER) this.#rollBack(join(path, name))
      else {
        fs.linkSync(join(this.#notes, target), join(path, name))
        fs.truncateSync(join(path, name), this.#read(`length-${target}`) ?? 0)
      }
    }
  }

  #trimLogs(database) {
    const lengths = this.#read(this.#noteOn('logs', database))
    if (lengths === undefined) return
    for (const name of logsOf(database)) fs.truncateSync(join(database, name), lengths[name] ?? 0)
  }

  #keepTree(path) {
    if (isLevelDb(path)) return
    this.keepFolder(path)
    for (const entry of fs.readdirSync(path, { withFileTypes: true })) {
      if (entry.isDirectory()) this.#keepTree(join(path, entry.name))
      else this.keepFile(statOf(join(path, entry.name)))
    }
  }

  /** A second link keeps a file whose removal is never synced. Gives `undefined` if it has just gone. */
  #pin(path) {
    const inode = statOf(path)?.ino.toString()
    try {
      if (inode !== undefined && !fs.existsSync(join(this.#notes, inode)))
        fs.linkSync(path, join(this.#notes, inode))
      return inode
    } catch (error) {
      if (error.code === 'ENOENT') return undefined
      throw error
    }
  }

  #noteOn(subject, path) {
    return `${subject}-${encodeURIComponent(relative(this.#root, path))}`
  }

  #read(note) {
    const path = join(this.#notes, note)
    return fs.existsSync(path) ? JSON.parse(fs.readFileSync(path, 'utf8')) : undefined
  }

  #write(note, value) {
    const draft = join(this.#notes, 'draft')
    fs.writeFileSync(draft, JSON.stringify(value))
    fs.renameSync(draft, join(this.#notes, note))
  }
}
