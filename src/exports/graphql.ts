export { invalidating } from '../graphql/mutations/run.js'
export { liveLoaders } from '../graphql/operation/live-loaders.js'
export { type GraphqlWsOptions, graphqlWsOptions } from '../graphql/servers/graphql-ws.js'
export type { MutationCall, MutationRules } from '../graphql/types.js'
