// Compiled against the installed package: each integration's types fit its peer's, in both module formats.
import { ApolloServer } from '@apollo/server'
import { envelop } from '@envelop/core'
import { metrics } from '@opentelemetry/api'
import { createCache, defineLoader } from 'freshloader'
import { apolloPlugin } from 'freshloader/apollo'
import { envelopPlugin } from 'freshloader/envelop'
import { pubSubEvents } from 'freshloader/events'
import { graphqlWsOptions } from 'freshloader/graphql'
import { msgpackCodec } from 'freshloader/msgpack'
import { openTelemetry } from 'freshloader/opentelemetry'
import { prometheus } from 'freshloader/prometheus'
import { redisStore } from 'freshloader/redis'
import type { Redis } from 'ioredis'
import { Registry } from 'prom-client'

declare const redis: Redis

export const cache = createCache({
  namespace: 'blog',
  store: redisStore(redis),
  codec: msgpackCodec(),
  loaders: { user: defineLoader({ fetch: (ids: readonly number[]) => ids.map((id) => ({ id })) }) },
})

export const server = new ApolloServer({ typeDefs: '', plugins: [apolloPlugin(cache)] })
export const plugin = envelopPlugin(cache)
export const socketOptions = graphqlWsOptions(cache)
envelop({ plugins: [plugin] })
openTelemetry(cache, { meterProvider: metrics.getMeterProvider() })
prometheus(cache, { registry: new Registry() })
declare const engine: Parameters<typeof pubSubEvents>[0]
export const changes = () => pubSubEvents<string>(engine, 'changed')
