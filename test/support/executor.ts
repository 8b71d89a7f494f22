import { envelop, useEngine, useSchema } from '@envelop/core'
import { envelopPlugin } from 'freshloader/envelop'
import { execute, type GraphQLSchema, parse } from 'graphql'

/** An Envelop server with no socket, with every root field's responses cached. */
export function cachingEnvelop(cache, schema: GraphQLSchema) {
  const responses = { fields: Object.keys(schema.getQueryType().getFields()), scope: () => 'public' }
  const plugin = envelopPlugin(cache, { responses, read: (context) => context.mode })
  return envelop({ plugins: [useEngine({ execute }), useSchema(schema), plugin] })
}

export function cachingExecutor(cache, schema: GraphQLSchema) {
  const getEnveloped = cachingEnvelop(cache, schema)
  return (source: string, rootValue: object, mode?: string) =>
    getEnveloped().execute({ schema, document: parse(source), rootValue, contextValue: { mode } })
}
