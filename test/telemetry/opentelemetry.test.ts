import { context, metrics, SpanStatusCode, trace } from '@opentelemetry/api'
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks'
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics'
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base'
import { openTelemetry } from 'freshloader/opentelemetry'
import { expect, onTestFinished, test } from 'vitest'
import { flush, ManualClock } from '../support/clock.js'
import { embeddedWorld } from '../support/world.js'
import { PRIVATE, traffic, userLoaders } from './traffic.js'

context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable())

class OnDemand extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

function setUp(options = {}) {
  const exporter = new InMemorySpanExporter()
  const reader = new OnDemand()
  const providers = {
    tracerProvider: new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }),
    meterProvider: new MeterProvider({ readers: [reader] }),
  }
  const collect = async () => {
    const { resourceMetrics, errors } = await reader.collect()
    expect(errors).toEqual([])
    return resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics)
  }
  const value = async (name, attributes = {}) =>
    (await collect())
      .find(({ descriptor }) => descriptor.name === `freshloader.${name}`)
      ?.dataPoints.find((point) =>
        Object.entries(attributes).every(([key, text]) => point.attributes[key] === text),
      )?.value
  const { source, loaders } = userLoaders()
  const cache = embeddedWorld().server(loaders, options)
  return { cache, source, providers, collect, value, spans: () => exporter.getFinishedSpans() }
}

test('metrics count what happened', async () => {
  const { cache, source, providers, value } = setUp()
  openTelemetry(cache, providers)
  await traffic(cache, source)

  expect(await value('hits', { cache: 'default', loader: 'user', level: 'memory' })).toBe(1)
  expect(await value('misses', { level: 'store' })).toBe(3)
  expect(await value('fetch.size')).toMatchObject({ count: 2, sum: 3 })
  expect(await value('fetch.failures')).toBe(1)
  expect(await value('invalidations', { loader: '$tags', origin: 'local' })).toBe(1)
  expect(await value('errors', { code: 'CALLBACK_FAILED' })).toBe(1)
  expect(await value('memory.entries')).toBe(1)
  expect(await value('memory.usage')).toBe(cache.stats().user.memory.bytes)
})

test('no ID, argument, scope, tag, value or error message is exported', async () => {
  const { cache, source, providers, collect, spans } = setUp()
  openTelemetry(cache, providers)
  await traffic(cache, source)

  expect(spans().map((span) => span.status)).toEqual([
    { code: SpanStatusCode.UNSET },
    { code: SpanStatusCode.ERROR },
  ])
  const exported = spans().map(({ name, attributes, events }) => ({ name, attributes, events }))
  expect(JSON.stringify([exported, await collect()])).not.toContain(PRIVATE)
})

test('requests that share a fetch each get a span under their own parent', async () => {
  const { cache, source, providers, spans } = setUp()
  openTelemetry(cache, providers)
  const request = (name, ids) =>
    providers.tracerProvider.getTracer('test').startActiveSpan(name, async (span) => {
      await (await cache.forRequest({})).user.loadMany(ids)
      span.end()
      return span.spanContext().spanId
    })

  const paused = source.pauseNext()
  const requests = [request('first', ['private-1', 'private-2']), request('second', ['private-2'])]
  while (cache.stats().user.joins === 0) await flush()
  paused.open()
  const parents = await Promise.all(requests)

  expect(source.calls).toHaveLength(1)
  const childrenOf = (id) => spans().filter((span) => span.parentSpanContext?.spanId === id)
  expect(parents.map(childrenOf)).toMatchObject([
    [
      {
        name: 'freshloader user',
        attributes: { 'freshloader.batch.size': 2, 'freshloader.answered.source': 2 },
      },
    ],
    [
      {
        name: 'freshloader user',
        attributes: { 'freshloader.batch.size': 1, 'freshloader.batch.joined': 1 },
      },
    ],
  ])
})

test('spans and histograms last as long as the batch, in seconds', async () => {
  const clock = new ManualClock()
  const { cache, source, providers, spans, value } = setUp({ clock })
  openTelemetry(cache, providers)
  const paused = source.pauseNext()
  const read = (await cache.forRequest({})).user.load('private-1')
  await paused.reached
  await clock.advance(40)
  paused.open()
  await read

  const [seconds, nanoseconds] = spans()[0].duration
  expect(seconds + nanoseconds / 1e9).toBeCloseTo(0.04, 4)
  const histogram = await value('fetch.duration')
  expect(histogram.sum).toBe(0.04)
  expect(histogram.buckets.boundaries[histogram.buckets.counts.indexOf(1)]).toBe(0.05)
})

test('two caches share providers, and each stops alone', async () => {
  const { cache, source, providers, value, spans } = setUp()
  const other = setUp()
  const stop = openTelemetry(cache, { ...providers, name: 'one' })
  openTelemetry(other.cache, { ...providers, name: 'other' })
  stop()
  await traffic(cache, source)
  await traffic(other.cache, other.source)

  expect(spans().map((span) => span.attributes['freshloader.cache'])).toEqual(['other', 'other'])
  for (const name of ['hits', 'memory.entries']) {
    expect([await value(name, { cache: 'one' }), await value(name, { cache: 'other' })]).toEqual([
      undefined,
      1,
    ])
  }
})

test('the global providers are the default', async () => {
  const { cache, source, providers, value, spans } = setUp()
  trace.setGlobalTracerProvider(providers.tracerProvider)
  metrics.setGlobalMeterProvider(providers.meterProvider)
  onTestFinished(() => {
    trace.disable()
    metrics.disable()
  })
  openTelemetry(cache)
  await traffic(cache, source)
  expect([spans().length, await value('hits')]).toEqual([2, 1])
})

test('misuse is refused', () => {
  const { cache } = setUp()
  expect(() => openTelemetry({})).toThrow(/the result of createCache/)
  expect(() => openTelemetry(cache, { meterProvider: {} })).toThrow(/to be a MeterProvider/)
  expect(() => openTelemetry(cache, { nmae: 'x' })).toThrow(/Did you mean "name"/)
})
