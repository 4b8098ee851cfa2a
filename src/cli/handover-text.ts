import type { HandoverStatus } from '../peer/handover.ts'
import { formatBytes } from './text.ts'

export function describeHandover({ state, remaining, waitingFor }: HandoverStatus): string {
  if (state === 'staying') return 'Nothing is to be handed over.'
  if (state === 'returning')
    return `This peer will register again, without its stake; waiting for ${waitingFor.join('; ')}.`
  if (state === 'left')
    return 'This peer has left and holds nothing. Stop it; keep its identity, which owns its credits.'
  return `${formatBytes(remaining)} to hand over; waiting for ${waitingFor.join('; and for ') || 'what it holds to expire'}.`
}
