// A file as a 128-ary tree of chunks. Its size fixes its shape, so a root and a size are all that a reader needs.
import { concat, toHex } from '../base/bytes.ts'
import { ensure, present } from '../base/errors.ts'
import { range } from '../base/lists.ts'
import { inBatches } from '../base/pipeline.ts'
import { inSegments } from '../base/segments.ts'
import { CHUNK_BYTES, chunkIdOf, ID_BYTES } from './chunk.ts'

const ARITY = CHUNK_BYTES / ID_BYTES
const BRANCHES_PER_FETCH = 16
const MAX_REMEMBERED_BRANCHES = 65_536

export interface TreeChunk {
  id: Uint8Array
  data: Uint8Array
  isLeaf: boolean
}

/** A chunk's place in a file. */
export interface TreeNode {
  id: Uint8Array
  /** 0 for a leaf. */
  level: number
  /** Of the file's bytes beneath it. */
  offset: number
  size: number
}

export type Fetch = (ids: Uint8Array[]) => Promise<Uint8Array[]>

/** Every chunk of the stream's tree, children before their parent, and so the root last. */
export async function* cutIntoChunks(bytes: AsyncIterable<Uint8Array>): AsyncGenerator<TreeChunk> {
  const orphans: Uint8Array[][] = []
  function* add(level: number, data: Uint8Array): Generator<TreeChunk> {
    const siblings = (orphans[level] ??= [])
    if (siblings.length === ARITY) yield* add(level + 1, concat(siblings.splice(0)))
    const id = chunkIdOf(data)
    siblings.push(id)
    yield { id, data, isLeaf: level === 0 }
  }
  for await (const data of inSegments(bytes, CHUNK_BYTES)) yield* add(0, data)
  for (let level = 0; level < orphans.length - 1 || present(orphans[level]).length > 1; level++)
    yield* add(level + 1, concat(present(orphans[level])))
}

export function chunkCountOf(size: number): number {
  let count = 1
  for (let level = 0; spanOf(level) < size; level++) count += Math.ceil(size / spanOf(level))
  return count
}

export function rootOf(id: Uint8Array, size: number): TreeNode {
  let level = 0
  while (spanOf(level) < size) level++
  return { id, level, offset: 0, size }
}

/** The root and the nodes that `enters` lets in, with the leaves in order. It fetches only branches. */
export async function* walk(
  root: TreeNode,
  fetch: Fetch,
  enters: (node: TreeNode) => boolean,
): AsyncGenerator<TreeNode> {
  async function* descend(nodes: TreeNode[]): AsyncGenerator<TreeNode> {
    yield* nodes
    const branches = nodes.filter(({ level }) => level > 0)
    for await (const batch of inBatches(branches, BRANCHES_PER_FETCH)) {
      const chunks = await fetchNodes(batch, fetch)
      for (const [at, branch] of batch.entries()) {
        yield* descend(childrenOf(branch, present(chunks[at])).filter(enters))
      }
    }
  }
  yield* descend([root])
}

export function overlapping(start: number, end: number): (node: TreeNode) => boolean {
  return ({ offset, size }) => offset < end && offset + size > start
}

/** Lets a repeated branch in once: seven chunks are enough to make a file of terabytes. */
export function unrepeated(): (node: TreeNode) => boolean {
  const seen = new Set<string>()
  return ({ id, level, size }) => {
    if (level === 0) return true
    if (seen.size === MAX_REMEMBERED_BRANCHES) seen.clear()
    return seen.size < seen.add(`${toHex(id)}/${level}/${size}`).size
  }
}

/** Their chunks, each as long as its place demands. */
export async function fetchNodes(nodes: readonly TreeNode[], fetch: Fetch): Promise<Uint8Array[]> {
  const chunks = await fetch(nodes.map(({ id }) => id))
  const fits = nodes.every(
    ({ level, size }, at) =>
      chunks[at]?.length === (level === 0 ? size : ID_BYTES * Math.ceil(size / spanOf(level - 1))),
  )
  ensure(fits, 'INCONSISTENT', "The file's writer made a tree of chunks that does not match its size")
  return chunks
}

function childrenOf({ level, offset, size }: TreeNode, data: Uint8Array): TreeNode[] {
  const span = spanOf(level - 1)
  return range(data.length / ID_BYTES).map((at) => ({
    id: data.subarray(at * ID_BYTES, (at + 1) * ID_BYTES),
    level: level - 1,
    offset: offset + at * span,
    size: Math.min(span, size - at * span),
  }))
}

function spanOf(level: number): number {
  return CHUNK_BYTES * ARITY ** level
}
