export { type EnvelopPlugin, envelopPlugin } from '../graphql/servers/envelop.js'
