import { fileRoutes } from './files.ts'
import { kvRoutes } from './kv.ts'
import { logRoutes } from './logs.ts'
import { metricsRoutes } from './metrics.ts'
import { operatorRoutes } from './operator.ts'
import type { Routes } from './routes.ts'

export const ALL_ROUTES: readonly Routes[] = [operatorRoutes, fileRoutes, kvRoutes, logRoutes, metricsRoutes]
