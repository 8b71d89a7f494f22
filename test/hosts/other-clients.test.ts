import { redisStore } from 'freshloader/redis'
import { expect, test } from 'vitest'

// The members by which node-redis 4 and ioredis-mock 8 are told apart from the clients that work.
test.each([
  [{ isOpen: false, sendCommand() {}, multi() {} }, /node-redis 4.*npm install redis@5/],
  [{ pipeline() {}, data: new Map(), customCommands: {} }, /ioredis-mock.*embeddedStore/],
])('a client of another library is named, with the fix', (client, message) => {
  expect(() => redisStore(client as never)).toThrow(message)
})
