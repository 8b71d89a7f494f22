import { once } from 'node:events'
import { createServer } from 'node:http'
import { ApolloServer } from '@apollo/server'
import { expressMiddleware } from '@as-integrations/express5'
import express from 'express'
import { apolloPlugin } from 'freshloader/apollo'
import { envelopPlugin } from 'freshloader/envelop'
import { graphqlWsOptions } from 'freshloader/graphql'
import { createClient } from 'graphql-ws'
import { useServer } from 'graphql-ws/use/ws'
import { createYoga } from 'graphql-yoga'
import { onTestFinished } from 'vitest'
import WebSocket, { WebSocketServer } from 'ws'

async function listen(handler) {
  const server = createServer(handler).listen(0, '127.0.0.1')
  await once(server, 'listening')
  onTestFinished(() => {
    server.close()
    server.closeAllConnections()
  })
  const url = `http://127.0.0.1:${server.address().port}/graphql`
  const request = (body, init = {}) =>
    fetch(url, {
      method: 'POST',
      body: JSON.stringify(body),
      headers: { 'content-type': 'application/json' },
      ...init,
    })
  const post = async (body) => (await request(body)).json()
  return { request, post, run: (query) => post({ query }) }
}

export async function apollo(
  cache,
  schema,
  options = {},
  context = {},
  { earlier = [], sendsText = false, ...config } = {},
) {
  const plugin = apolloPlugin(cache, options)
  const server = new ApolloServer({
    schema,
    stringifyResult: sendsText ? plugin.stringifyResult : undefined,
    allowBatchedHttpRequests: true,
    stopOnTerminationSignals: false,
    ...config,
    plugins: [...earlier, plugin, ...(config.plugins ?? [])],
  })
  await server.start()
  onTestFinished(() => server.stop())
  const handler = express().use(
    express.json(),
    expressMiddleware(server, { context: typeof context === 'function' ? context : async () => context }),
  )
  const execute = async (body) =>
    (await server.executeOperation(body, { contextValue: context })).body.singleResult
  return { ...(await listen(handler)), execute }
}

/** Apollo with the plugin's `stringifyResult`. Texts are kept from its first call, so one request has been made. */
export async function apolloWithText(cache, schema, options, context, config) {
  const server = await apollo(cache, schema, options, context, { ...config, sendsText: true })
  await server.request({ query: '{ __typename }' })
  return server
}

export async function yoga(cache, schema, options = {}, context = {}, config = {}) {
  const plugins = [...(config.earlier ?? []), envelopPlugin(cache, options), ...(config.plugins ?? [])]
  const http = await listen(
    createYoga({
      schema: config.schema ?? schema,
      plugins,
      context,
      batching: true,
      maskedErrors: false,
      logging: false,
    }),
  )
  const subscribe = (query) => {
    const results = []
    const abort = new AbortController()
    const headers = { 'content-type': 'application/json', accept: 'text/event-stream' }
    const read = async () => {
      const response = await http.request({ query }, { headers, signal: abort.signal })
      let rest = ''
      for await (const chunk of response.body.pipeThrough(new TextDecoderStream())) {
        const lines = (rest + chunk).split('\n')
        rest = lines.pop()
        for (const line of lines) if (line.startsWith('data: {')) results.push(JSON.parse(line.slice(6)))
      }
    }
    read().catch((error) => abort.signal.aborted || results.push(error))
    onTestFinished(() => abort.abort())
    return { results, stop: () => abort.abort() }
  }
  return { ...http, subscribe }
}

export async function socketServer(options) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 })
  await once(server, 'listening')
  const running = useServer(options, server)
  onTestFinished(async () => {
    for (const socket of server.clients) socket.terminate()
    await running.dispose()
  })
  return { server, port: server.address().port }
}

export function socketClient(port, options = {}) {
  const client = createClient({ url: `ws://127.0.0.1:${port}`, webSocketImpl: WebSocket, ...options })
  onTestFinished(() => client.dispose().catch(() => {}))
  return client
}

export async function socket(cache, schema, options = {}, context = {}) {
  const { port } = await socketServer({ context, ...graphqlWsOptions(cache, { schema, ...options }) })
  const client = socketClient(port, { retryAttempts: 0 })
  const subscribe = (query) => {
    const results = []
    const next = (result) => results.push(result)
    return { results, stop: client.subscribe({ query }, { next, error: next, complete() {} }) }
  }
  return { subscribe, run: async (query) => (await client.iterate({ query }).next()).value }
}

export const servers = [
  ['Apollo', apollo],
  ['Yoga', yoga],
  ['graphql-ws', socket],
]
