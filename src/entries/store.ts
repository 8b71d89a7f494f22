export { embeddedStore } from '../store/embedded.js'
export { logCalls, type StoreCall, type StoreMiddleware, withMiddleware } from '../store/middleware.js'
export type { LogPage, LogRecord, Store, StoreRead, StoreSlot, StoreWrite } from '../store/store.js'
