import { Counter, Gauge, Histogram, type Registry, type RegistryContentType, register } from 'prom-client'
import { obtain } from '../collections.js'
import { implementing, invalid, optional, options, text } from '../definition/check.js'
import { quote } from '../errors.js'
import {
  checkObserved,
  type Labels,
  METRICS,
  type Metric,
  measure,
  type Observed,
  sample,
} from './metrics.js'

export interface PrometheusOptions {
  /** The label `cache`. Each cache in one registry needs its own. Default `'default'`. */
  name?: string
  /** Default: prom-client's global registry. */
  registry?: Registry<RegistryContentType>
}

const place = { path: 'prometheus options' }
const checkOptions = options({
  name: optional(text, 'default'),
  registry: optional(implementing<Registry>('a prom-client Registry', ['registerMetric']), register),
})

/**
 * Adds the cache's metrics to a registry, until the returned function is called, which removes them. Needs the
 * `prom-client` package. Throws INVALID_OPTION on a bad option, or if the registry has a cache of this name.
 */
export function prometheus(cache: Observed, given?: PrometheusOptions): () => void {
  checkObserved(cache, { path: 'the first argument of prometheus' })
  const { name, registry } = checkOptions(given, place)
  // Found through its metrics, so that a registry that was cleared gets a new one.
  const [first] = registry
    .getMetricsAsArray()
    .flatMap((metric): Collector[] => Object(metric)[COLLECTOR] ?? [])
  return (first ?? new Collector(registry)).add(name, cache)
}

// In the global registry, because the ES and the CommonJS build may both be loaded.
const COLLECTOR = Symbol.for('freshloader.collector')

/** A registry takes each metric once, so its caches share them. */
class Collector {
  private readonly caches = new Map<string, Observed>()
  private readonly metrics = new Map<string, Counter | Histogram | Gauge>()
  private readonly names: string[] = []
  private isSampled = false

  constructor(private readonly registry: Registry) {
    for (const [key, metric] of METRICS.counters) {
      this.metrics.set(key, new Counter(this.describe(key, metric, 'total')))
    }
    for (const [key, metric] of METRICS.histograms) {
      const buckets = [...(metric.buckets ?? [])]
      this.metrics.set(key, new Histogram({ ...this.describe(key, metric), buckets }))
    }
    for (const [key, metric] of METRICS.gauges) {
      this.metrics.set(key, new Gauge({ ...this.describe(key, metric), collect: () => this.sampleOnce() }))
    }
    for (const metric of this.metrics.values()) Object.defineProperty(metric, COLLECTOR, { value: this })
  }

  add(name: string, cache: Observed): () => void {
    if (this.caches.has(name)) {
      throw invalid(place, `The registry already has a cache named ${quote(name)}. Give each its own "name".`)
    }
    this.caches.set(name, cache)
    // prom-client removes a series only by its exact labels.
    const series = new Map<string, () => void>()
    const record = (key: string, value: number, labels: Labels): void => {
      const metric = this.metrics.get(key) as Counter | Histogram
      obtain(series, JSON.stringify([key, labels]), () => () => metric.remove(labels))
      if (metric instanceof Counter) metric.inc(labels, value)
      else metric.observe(labels, value)
    }
    const unobserve = cache.observe((event) => measure(name, event, record))

    let isStopped = false
    return () => {
      if (isStopped) return
      isStopped = true
      unobserve()
      for (const remove of series.values()) remove()
      this.caches.delete(name)
      if (this.caches.size === 0) this.unregister()
    }
  }

  /** A scrape asks all gauges in one go, and one walk of memory serves them all. */
  private sampleOnce(): void {
    if (this.isSampled) return
    this.isSampled = true
    queueMicrotask(() => {
      this.isSampled = false
    })
    for (const [key] of METRICS.gauges) this.metrics.get(key)?.reset()
    for (const [name, cache] of this.caches) {
      sample(name, cache, (key, value, labels) => (this.metrics.get(key) as Gauge).set(labels, value))
    }
  }

  private unregister(): void {
    for (const name of this.names) {
      const isOurs = Object(this.registry.getSingleMetric(name))[COLLECTOR] === this
      if (isOurs) this.registry.removeSingleMetric(name)
    }
  }

  private describe(
    key: string,
    { help, labels, unit }: Metric,
    suffix: string | undefined = unit,
  ): Description {
    const name = ['freshloader', ...key.split('.'), ...(suffix ? [suffix] : [])].join('_')
    this.names.push(name)
    return { name, help, labelNames: ['cache', ...labels], registers: [this.registry] }
  }
}

interface Description {
  name: string
  help: string
  labelNames: string[]
  registers: Registry[]
}
