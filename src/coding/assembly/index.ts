// The kernel's exports. It allocates nothing: the caller lays out the memory from `heapStart()` on.
// It is 32-bit only, so usize and u32 mix freely and the compiler's warning about that is off.
export { combine, combineRoom } from './combine'
export { eliminate, pivot, weigh } from './eliminate'
export { foldTrees, hashLeaves } from './merkle'
export { extend, recover } from './reed-solomon'

export function heapStart(): usize {
  return __heap_base
}

/** Copies `count` pieces that lie `step` bytes apart, so that they lie end to end. */
export function pack(from: usize, step: usize, count: usize, length: usize, to: usize): void {
  for (let i: usize = 0; i < count; i++) memory.copy(to + i * length, from + i * step, length)
}
