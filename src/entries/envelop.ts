export { envelopPlugin } from '../graphql/envelop.js'
