import { createHash, type Hash } from 'node:crypto'
import { constants, createReadStream } from 'node:fs'
import { type FileHandle, lstat, mkdir, open, readFile, rm, writeFile } from 'node:fs/promises'
import { basename, join } from 'node:path'
import { asBuffer, concat, equalBytes, MiB, u64 } from '../../base/bytes.ts'
import { ensure, systemCode } from '../../base/errors.ts'
import { isRunning, processName } from '../../base/processes.ts'
import { forEachAhead } from '../../base/pipeline.ts'
import { readTextIfPresent } from '../../store/disk.ts'

export interface DraftFile {
  path: Buffer
  size: number
}

const NOTE_EVERY_BYTES = 1 * MiB
const SYNCED_AT_ONCE = 16
const CREATE_OR_KEEP = constants.O_WRONLY | constants.O_CREAT | constants.O_NOFOLLOW

const openInThisProcess = new Set<string>()

export function draftName(purpose: string): string {
  return `.holdfast-${createHash('sha256').update(purpose).digest('hex').slice(0, 16)}.part`
}

/** In any spelling that a disk may take for one. A later download trusts a draft, so no stored folder may bring one. */
export function isDraftName(name: Uint8Array): boolean {
  return /holdfast-[\da-f]{16}\.part/i.test(
    asBuffer(name).toString().normalize('NFKC').replace(/\p{C}/gu, ''),
  )
}

/**
 * A hidden folder in which a download grows. It notes how far it has come with a hash of those bytes,
 * so a later run goes on from there only if they are still on disk, unchanged.
 */
export class Draft {
  /** Where the file or folder grows. */
  readonly content: Buffer
  readonly #folder: string
  #done = 0
  #digest: Hash = createHash('sha256')

  private constructor(folder: string) {
    this.#folder = folder
    this.content = Buffer.from(join(folder, 'content'))
  }

  static async open(folder: string): Promise<Draft> {
    await mkdir(folder, { mode: 0o700 }).catch((error: unknown) => {
      if (systemCode(error) !== 'EEXIST') throw error
    })
    const stats = await lstat(folder)
    const isOurs = stats.isDirectory() && stats.uid === (process.getuid?.() ?? stats.uid)
    ensure(isOurs, 'INVALID_INPUT', `${folder} is in the way; remove it`)
    const holder = (await readTextIfPresent(join(folder, 'pid'))) ?? ''
    const isTaken = openInThisProcess.has(folder) || (parseInt(holder) !== process.pid && isRunning(holder))
    ensure(!isTaken, 'BUSY', `Another download is writing to ${folder}; wait for it, or remove that folder`)
    openInThisProcess.add(folder)
    await writeFile(join(folder, 'pid'), processName(), {
      flag: CREATE_OR_KEEP | constants.O_TRUNC,
    }).catch((error: unknown) => {
      openInThisProcess.delete(folder)
      throw error
    })
    return new Draft(folder)
  }

  /** How many bytes of `files`, taken end to end, an earlier run left whole. */
  async resume(files: readonly DraftFile[]): Promise<number> {
    const note = await readFile(join(this.#folder, 'progress')).catch(() => Buffer.alloc(0))
    const done = note.length > 8 ? Number(note.readBigUInt64BE()) : 0
    const digest = await hashStart(files, done).catch(() => undefined)
    if (digest !== undefined && equalBytes(digest.copy().digest(), note.subarray(8))) {
      this.#digest = digest
      this.#done = done
    } else await rm(this.content, { recursive: true, force: true })
    return this.#done
  }

  /** Writes the bytes that follow those that `resume` found. */
  async fill(files: readonly DraftFile[], chunks: AsyncIterable<Uint8Array>): Promise<void> {
    const source = chunks[Symbol.asyncIterator]()
    const progress = await open(join(this.#folder, 'progress'), CREATE_OR_KEEP)
    let spare: Uint8Array = new Uint8Array(0)
    let noted = this.#done
    const copy = async (file: FileHandle, start: number, end: number): Promise<void> => {
      while (this.#done < end) {
        if (spare.length === 0) {
          const next = await source.next()
          ensure(next.done !== true, 'INCONSISTENT', 'The file is shorter than it claims')
          spare = next.value
        }
        const length = Math.min(spare.length, end - this.#done)
        const { bytesWritten } = await file.write(spare, 0, length, this.#done - start)
        this.#digest.update(spare.subarray(0, bytesWritten))
        this.#done += bytesWritten
        spare = spare.subarray(bytesWritten)
        if (this.#done - noted < NOTE_EVERY_BYTES) continue
        noted = this.#done
        await progress.write(concat([u64(noted), this.#digest.copy().digest()]), 0, undefined, 0)
      }
    }
    try {
      let start = 0
      const written = new Set<string>()
      for (const { path, size } of files) {
        const file = await open(path, CREATE_OR_KEEP)
        try {
          const { dev, ino } = await file.stat({ bigint: true })
          ensure(
            ino === 0n || !written.has(`${dev}:${ino}`),
            'INVALID_INPUT',
            `This disk cannot tell ${basename(path.toString())} from another name in the folder; save it to a disk that minds case`,
          )
          written.add(`${dev}:${ino}`)
          await copy(file, start, start + size)
          await file.truncate(size)
        } finally {
          await file.close()
        }
        start += size
      }
      // A read of no bytes may still have something to check.
      await source.next()
      await forEachAhead(files, SYNCED_AT_ONCE, ({ path }) => syncFile(path))
    } finally {
      await progress.close()
      source.return?.().catch(() => undefined)
    }
  }

  /** From here on the content gets links and modes, and no later run may write into it. */
  async seal(): Promise<void> {
    this.#done = 0
    await rm(join(this.#folder, 'progress'))
  }

  /** It stays if there is something to resume. */
  async close(): Promise<void> {
    const stays = this.#done >= NOTE_EVERY_BYTES
    openInThisProcess.delete(this.#folder)
    await rm(stays ? join(this.#folder, 'pid') : this.#folder, { recursive: true, force: true })
  }
}

async function hashStart(files: readonly DraftFile[], length: number): Promise<Hash> {
  const digest = createHash('sha256')
  let left = length
  for (const { path, size } of files) {
    const wanted = Math.min(size, left)
    if (wanted === 0) continue
    for await (const chunk of createReadStream(path, { end: wanted - 1, highWaterMark: 1 * MiB }))
      digest.update(chunk as Buffer)
    left -= wanted
  }
  return digest
}

async function syncFile(path: Buffer): Promise<void> {
  const file = await open(path, CREATE_OR_KEEP)
  await file.datasync().finally(() => file.close())
}
