export { invalidatingPubSub } from '../events/invalidating-pubsub.js'
export { postgresEvents } from '../events/postgres-events.js'
export { pubSubEvents } from '../events/pubsub-events.js'
export { subscriptionEvents } from '../events/subscription-events.js'
