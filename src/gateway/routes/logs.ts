import type { Routes } from './routes.ts'

export const logRoutes: Routes = () => undefined
