// This thread's instance of the WebAssembly kernel, whose source is in assembly/.
import { readFileSync } from 'node:fs'
import { joinInto, KiB, MiB, unsetBytes } from '../base/bytes.ts'

/** An offset in the kernel's memory. */
export type Address = number

/** Code words in memory: symbol p of line l lies at `symbols + p * step + l * lineStep`. */
type Lines = [symbolBytes: number, symbols: Address, step: number, lines: number, lineStep: number]

/** Node i of tree t lies at `nodes + i * step + t * treeStep`. */
type Trees = [nodes: Address, count: number, step: number, trees: number, treeStep: number, tops: Address]

type Combination = [from: Address, sources: number, to: Address, outputs: number, room: Address]

interface Exports {
  memory: { buffer: ArrayBuffer; grow(pages: number): number }
  heapStart(): Address
  extend(needed: number, total: number, end: number, to: Address, toStep: number, ...lines: Lines): void
  recover(needed: number, total: number, positions: Address, ...lines: Lines): void
  hashLeaves(
    symbols: Address,
    length: number,
    width: number,
    runs: number,
    step: number,
    digests: Address,
  ): void
  foldTrees(levels: number, ...trees: Trees): void
  combine(factors: Address, symbolBytes: number, ...symbols: Combination): void
  combineRoom(sources: number, outputs: number): number
  eliminate(matrix: Address, rows: number, width: number, unknowns: number, row: number): number
  pivot(matrix: Address, rows: number, width: number, row: number, column: number): void
  weigh(blocks: Address, count: number, weights: Address): number
  pack(from: Address, step: number, count: number, length: number, to: Address): void
}

// TypeScript declares WebAssembly only together with the DOM.
declare const WebAssembly: {
  Module: new (bytes: Uint8Array) => object
  Instance: new (module: object) => { exports: Exports }
}

/** This path holds from src/ as well as from dist/. */
const WASM_FILE = new URL('../../dist/coding/kernel.wasm', import.meta.url)

const PAGE_BYTES = 64 * KiB
const ALIGNMENT = 64
/** Hashing reads up to a block past the end of its input. */
const SLACK_BYTES = 128
/** WebAssembly memory cannot shrink, so an instance that has outgrown this is let go. */
const KEPT_BYTES = 96 * MiB

let compiled: object | undefined
let idle: Exports | undefined

/** The kernel's functions, with memory that lasts for one job. */
export class Kernel {
  readonly wasm: Exports
  #end: Address

  private constructor(wasm: Exports) {
    this.wasm = wasm
    this.#end = wasm.heapStart()
  }

  static run<T>(job: (kernel: Kernel) => T): T {
    compiled ??= new WebAssembly.Module(readFileSync(WASM_FILE))
    const wasm = idle ?? new WebAssembly.Instance(compiled).exports
    idle = undefined
    const result = job(new Kernel(wasm))
    if (wasm.memory.buffer.byteLength <= KEPT_BYTES) idle = wasm
    return result
  }

  /** The room holds whatever earlier jobs left there. */
  allocate(length: number): Address {
    const start = Math.ceil(this.#end / ALIGNMENT) * ALIGNMENT
    this.#end = start + length
    const lacking = this.#end + SLACK_BYTES - this.wasm.memory.buffer.byteLength
    if (lacking > 0) this.wasm.memory.grow(Math.ceil(lacking / PAGE_BYTES))
    return start
  }

  /** Valid until the next `allocate`. */
  view(at: Address, length: number): Uint8Array {
    return new Uint8Array(this.wasm.memory.buffer, at, length)
  }

  /** Joins the parts at `at`, and adds zeros up to `length`. */
  write(at: Address, length: number, parts: readonly Uint8Array[]): void {
    const room = this.view(at, length)
    room.fill(0, joinInto(room, parts))
  }

  /** A copy with a buffer of its own, which can therefore move to another thread. */
  read(at: Address, length: number): Uint8Array {
    const copy = unsetBytes(length)
    copy.set(this.view(at, length))
    return copy
  }
}
