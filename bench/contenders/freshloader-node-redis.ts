import { createClient } from 'redis'
import { freshloader } from './freshloader.js'

export const onNodeRedis = freshloader('get', undefined, (port) =>
  createClient({ socket: { host: '127.0.0.1', port } })
    .on('error', () => {})
    .connect(),
)
