export { changesSql, postgresChanges } from '../changes/postgres/postgres-changes.js'
export { undeclaredTables } from '../changes/postgres/undeclared-tables.js'
export type { Changes } from '../invalidation/follower.js'
