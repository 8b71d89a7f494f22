export { mercuriusPlugin } from '../graphql/servers/mercurius.js'
