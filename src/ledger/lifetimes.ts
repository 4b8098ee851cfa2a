import { z } from 'zod'
import { MAX_EPOCHS_AHEAD } from './rules/payments.ts'

export const DEFAULT_EPOCHS = 30

/** How long a user asks any service to keep something. */
export const Epochs = z.int().min(1).max(MAX_EPOCHS_AHEAD)
