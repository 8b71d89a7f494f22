export { apolloContext, apolloPlugin } from '../graphql/servers/apollo.js'
