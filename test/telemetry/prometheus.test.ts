import { prometheus } from 'freshloader/prometheus'
import { Registry, register } from 'prom-client'
import { expect, onTestFinished, test, vi } from 'vitest'
import { embeddedWorld } from '../support/world.js'
import { PRIVATE, traffic, userLoaders } from './traffic.js'

function setUp(options) {
  const { source, loaders } = userLoaders()
  const cache = embeddedWorld().server(loaders)
  return { cache, stop: prometheus(cache, options), run: () => traffic(cache, source) }
}

test.each([Registry.PROMETHEUS_CONTENT_TYPE, Registry.OPENMETRICS_CONTENT_TYPE])(
  'a scrape counts what happened, and holds nothing private (%s)',
  async (contentType) => {
    const registry = new Registry(contentType)
    const { cache, run, stop } = setUp({ registry })
    await run()

    const text = await registry.metrics()
    expect(text.split('\n')).toEqual(
      expect.arrayContaining([
        'freshloader_hits_total{cache="default",loader="user",level="memory"} 1',
        'freshloader_misses_total{cache="default",loader="user",level="store"} 3',
        'freshloader_fetch_size_sum{cache="default",loader="user"} 3',
        'freshloader_fetch_duration_seconds_count{cache="default",loader="user"} 2',
        'freshloader_fetch_failures_total{cache="default",loader="user"} 1',
        'freshloader_invalidations_total{cache="default",loader="user",origin="local"} 1',
        'freshloader_errors_total{cache="default",loader="",code="CALLBACK_FAILED"} 1',
        'freshloader_memory_entries{cache="default",loader="user"} 1',
        `freshloader_memory_usage_bytes{cache="default",loader="user"} ${cache.stats().user.memory.bytes}`,
      ]),
    )
    expect(text).not.toContain(PRIVATE)
    stop()
    expect(registry.getMetricsAsArray()).toEqual([])
  },
)

test('each scrape walks memory once, and sees it as it is then', async () => {
  const registry = new Registry()
  const { cache, run } = setUp({ registry })
  const stats = vi.spyOn(cache, 'stats')
  expect(await registry.metrics()).toContain('freshloader_memory_entries{cache="default",loader="user"} 0')
  await run()
  expect(await registry.metrics()).toContain('freshloader_memory_entries{cache="default",loader="user"} 1')
  expect(stats).toHaveBeenCalledTimes(2)
})

test('two caches share a registry, and stopping one removes only its series', async () => {
  const registry = new Registry()
  const [one, other] = ['one', 'other'].map((name) => setUp({ registry, name }))
  await one.run()
  await other.run()
  const linesOf = async (name) =>
    (await registry.metrics()).split('\n').filter((line) => line.includes(`cache="${name}"`))
  const before = await linesOf('other')
  expect(before.length).toBeGreaterThan(0)
  expect(await linesOf('one')).toHaveLength(before.length)

  one.stop()
  await one.run()
  expect([await linesOf('one'), await linesOf('other')]).toEqual([[], before])

  await setUp({ registry, name: 'one' }).run()
  one.stop()
  expect(await linesOf('one')).toHaveLength(before.length)
})

test('the global registry is the default, and can be cleared and used again', async () => {
  onTestFinished(() => register.clear())
  const old = setUp()
  register.clear()
  await setUp().run()
  old.stop()
  expect(await register.metrics()).toContain('freshloader_hits_total{cache="default"')
})

test('a name stays text in a label', async () => {
  const registry = new Registry()
  await setUp({ registry, name: 'a"b\nc' }).run()
  expect(await registry.metrics()).toContain('freshloader_hits_total{cache="a\\"b\\nc",loader="user"')
})

test('misuse is refused', () => {
  const registry = new Registry()
  const { cache } = setUp({ registry })
  expect(() => setUp({ registry })).toThrow(/already has a cache named "default"/)
  expect(() => prometheus(cache, { registry: {} })).toThrow(/a prom-client Registry/)
  expect(() => prometheus(undefined)).toThrow(/the result of createCache/)
})
