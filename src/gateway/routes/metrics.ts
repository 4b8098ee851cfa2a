import type { Routes } from './routes.ts'

export const metricsRoutes: Routes = () => undefined
