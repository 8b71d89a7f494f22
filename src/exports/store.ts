export { embeddedStore } from '../store/embedded/embedded.js'
export { logCalls, type StoreCall, type StoreMiddleware, withMiddleware } from '../store/middleware.js'
export type {
  LogPage,
  LogRecord,
  Store,
  StoredEntry,
  StoreFill,
  StoreRead,
  StoreSlot,
  StoreWrite,
} from '../store/store.js'
