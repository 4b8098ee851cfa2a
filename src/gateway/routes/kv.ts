import type { Routes } from './routes.ts'

export const kvRoutes: Routes = () => undefined
