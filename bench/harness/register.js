import { register } from 'node:module'

// graphql-js reads this as it loads, and checks far more outside production.
process.env.NODE_ENV = 'production'
register('./hooks.js', import.meta.url)
