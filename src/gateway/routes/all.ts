import { aggregatorRoutes } from './aggregator.ts'
import { dashboardRoutes } from './dashboard.ts'
import { fileRoutes } from './files.ts'
import { kvRoutes } from './kv.ts'
import { logRoutes } from './logs.ts'
import { metricsRoutes } from './metrics.ts'
import { operatorRoutes } from './operator.ts'
import { publisherRoutes } from './publisher.ts'
import { quiltRoutes } from './quilts.ts'
import { referenceRoutes } from './reference.ts'
import type { Routes } from './routes.ts'
import { unfinishedRoutes } from './unfinished.ts'

export const ALL_ROUTES: readonly Routes[] = [
  referenceRoutes,
  publisherRoutes,
  aggregatorRoutes,
  quiltRoutes,
  fileRoutes,
  unfinishedRoutes,
  operatorRoutes,
  dashboardRoutes,
  kvRoutes,
  logRoutes,
  metricsRoutes,
]
