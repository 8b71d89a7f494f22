import { Audit } from '../audit/audit.js'
import { Judge } from '../audit/judge.js'
import { LoaderAudit } from '../audit/loader-audit.js'
import { Waits } from '../audit/waits.js'
import { type BoundLoader, bind } from '../definition/bound-loader.js'
import { checkCacheOptions } from '../definition/cache-options.js'
import { callback, invalid } from '../definition/check.js'
import { linkInputs } from '../definition/inputs.js'
import { checkLoader } from '../definition/loader-settings.js'
import type { Definitions } from '../definition/loader-types.js'
import { Presences } from '../feeds/presence.js'
import { Copier } from '../fill/copier.js'
import { Levels } from '../fill/levels.js'
import { Seeder } from '../fill/seeder.js'
import { EVERYTHING } from '../ids/subjects.js'
import { Coherence } from '../invalidation/coherence.js'
import { Sender } from '../invalidation/sender.js'
import { TargetParser } from '../invalidation/targets.js'
import { Memory } from '../memory/memory.js'
import { HitTallies } from '../observe/hit-tally.js'
import { type Listener, Observers } from '../observe/observers.js'
import { rateLimitedWarning } from '../observe/warn.js'
import { Misses } from '../read/misses.js'
import { RequestObserver } from '../read/observer.js'
import { Reader } from '../read/reader.js'
import { Refresher } from '../read/refresher.js'
import { Sources } from '../read/sources.js'
import { StaleIfError } from '../read/stale-if-error.js'
import { Turnstile } from '../read/turnstile.js'
import { derivation } from '../request/derive.js'
import { Requests } from '../request/requests.js'
import type { Runtime } from '../runtime.js'
import { Shutdown } from '../shutdown.js'
import { StoreClient } from '../store/client/client.js'
import { protect } from '../store/client/protect.js'
import { embeddedStore } from '../store/embedded/embedded.js'
import { checkStore } from '../store/middleware.js'
import { ClassRegistry } from '../values/classes.js'
import { Direct } from './direct.js'
import { directOperations } from './direct-operations.js'
import { followerFor } from './follow.js'
import { INTERNALS, type Internals } from './internals.js'
import { invalidations } from './invalidations.js'
import { locks } from './locks.js'
import { statistics } from './statistics.js'
import type { Cache, CacheOptions, Delivery } from './types.js'

/** Creates a cache, once for each process. It opens no connection. Throws INVALID_OPTION on a bad option or loader. */
export function createCache<Defined extends Definitions = Definitions>(
  options: CacheOptions<Defined>,
): Cache<Defined> {
  const place = { path: 'createCache options' }
  const settings = checkCacheOptions(options, place)
  const { clock, namespace } = settings
  const hasStore = settings.store !== undefined
  if (hasStore && namespace === undefined) {
    throw invalid(place, 'A cache with a "store" needs a "namespace", such as the name of your application.')
  }
  const observers = new Observers()
  const onError = settings.onError ?? rateLimitedWarning(clock)
  observers.subscribe((event) => (event.type === 'error' ? onError(event.error) : undefined))
  const shutdown = new Shutdown(clock, observers)
  const runtime: Runtime = { settings, clock, observers, shutdown }

  // The parts are made from the bottom up, and each knows only those before it.
  const memory = new Memory(settings.memory, observers)
  const tallies = new HitTallies(observers)
  const loaders = new Map<string, BoundLoader>()
  for (const [name, definition] of Object.entries(settings.loaders ?? {})) {
    loaders.set(name, bind(checkLoader(name, definition), memory, tallies, hasStore))
  }
  linkInputs(loaders, settings.loaders ?? {})
  // A store inside the process cannot hang or fail, so it needs no deadline.
  const { store: backend, isResponsive } = hasStore
    ? protect(checkStore(settings.store, { path: `${place.path}.store` }), settings.storeTimeout, clock)
    : { store: embeddedStore({ clock }), isResponsive: () => true }
  const store = new StoreClient(backend, namespace ?? 'local', observers)
  const coherence = new Coherence(runtime, memory, store, isResponsive)
  const sender = new Sender(runtime, coherence)
  const targets = new TargetParser(settings.loaders && loaders)
  const classes = new ClassRegistry(settings.classes)
  const copier = new Copier(runtime, classes, targets)
  const levels = new Levels(runtime, memory, store, coherence)
  const seeder = new Seeder(runtime, loaders, copier, levels)
  const sources = new Sources(runtime)
  const staleIfError = new StaleIfError(runtime)
  const misses = new Misses(runtime, coherence, levels, copier, seeder, sources, staleIfError)
  const waits = new Waits(shutdown)
  const audit = new Audit(runtime, new Judge(runtime, coherence, sender, waits), waits)
  const loaderAudit = new LoaderAudit(runtime, audit, levels, copier, sources, classes)
  const refresher = new Refresher(runtime, misses, staleIfError)
  const reader = new Reader(
    runtime,
    coherence.guard,
    new Turnstile(store),
    levels,
    misses,
    sources,
    refresher,
  )
  const keepsWarm = [...loaders.values()].some(({ refresh }) => refresh?.keepWarmFor)
  const always = [...(settings.audit > 0 ? [loaderAudit] : []), ...(keepsWarm ? [refresher] : [])]
  for (const loader of loaders.values()) if (loader.derive) loader.sources = [derivation(reader, always)]
  const unattributed = new RequestObserver()
  const requests = new Requests(loaders, coherence, reader, always, unattributed)
  const direct = new Direct(runtime, coherence, levels, copier, sources, unattributed)

  let closing: Promise<Delivery> | undefined
  const close = async (): Promise<Delivery> => {
    const finished = shutdown.close()
    // With memory empty, a request that is still running gets CLOSED rather than values that nothing updates.
    memory.drop(EVERYTHING)
    await finished
    memory.tidy(clock.now())
    return { delivered: await coherence.close() }
  }

  const cache = {
    ...invalidations(runtime, targets, sender, new Presences(runtime, store, coherence)),
    ...directOperations(runtime, loaders, direct),
    ...locks(runtime, store),
    forRequest: requests.forRequest,
    ...statistics(runtime, loaders, memory, tallies),
    async sync(): Promise<Delivery> {
      shutdown.assertOpen()
      return { delivered: (await coherence.follower?.sync()) ?? true }
    },
    audited: () => audit.finish(),
    observe: (listener: Listener) =>
      observers.subscribe(callback<Listener>()(listener, { path: 'the listener' })),
    settle: async (): Promise<Delivery> => {
      await shutdown.settle()
      return closing ?? { delivered: await coherence.retry() }
    },
    close: (): Promise<Delivery> => {
      closing ??= close()
      return closing
    },
  }
  const internals: Internals = {
    ...runtime,
    loaders,
    targets,
    sender,
    memory,
    guard: coherence.guard,
    coherence,
    store,
    direct,
    audit,
    auditOfInputs: loaderAudit.ofInputs,
    requests,
    unattributed,
    adapterState: new Map(),
  }
  coherence.follower = followerFor(internals)
  return Object.defineProperty(cache, INTERNALS, { value: internals }) as Cache<Defined>
}
