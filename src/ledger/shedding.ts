import type { Keeper } from './service.ts'

/** A keeper that can give up part of what it holds, after the capacity was lowered. The others hold by stake. */
export interface Shedder {
  /** As `pieces.usageByService` names it. */
  readonly service: string
  /** Hands data over, and drops what others then prove to hold, until `pieces.excess` is 0 or no more can go. */
  shed(signal: AbortSignal): Promise<void>
}

export function canShed(keeper: Keeper): keeper is Keeper & Shedder {
  return 'shed' in keeper
}
