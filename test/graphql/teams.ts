import { makeExecutableSchema } from '@graphql-tools/schema'
import { defineLoader } from 'freshloader'
import { table } from '../support/source.js'

const base = `
  type User { id: ID!, name: String, friend: User }
  type Query { user(id: ID!): User, members(team: ID!): [User!]! }
`

/** Users 1 to 3, of whom user 3 is in team 3. `loaders` declares no type; `typed` does. */
export function teams() {
  const db = table(...[1, 2, 3].map((id) => ({ id, name: 'v1', team: id === 3 ? 3 : null })))
  const teamCalls = []
  const members = defineLoader({
    fetch(ids) {
      teamCalls.push([...ids])
      return db.all().filter((row) => ids.includes(String(row.team)))
    },
    groupBy: (row) => row.team,
    dependsOn: (rows) => ({ user: rows.map((row) => row.id) }),
  })
  const write = (id, change) => {
    const row = { ...db.all().find((old) => old.id === Number(id)), id: Number(id), ...change }
    db.put(row)
    return row
  }
  const Query = {
    user: (_, { id }, { loaders }) => loaders.user.get(id),
    members: (_, { team }, { loaders }) => loaders.members.get(team),
  }
  return {
    db,
    teamCalls,
    write,
    loaders: { user: defineLoader({ fetch: db.fetch }), members },
    typed: { user: defineLoader({ fetch: db.fetch, type: 'User' }), members },
    schemaOf: (typeDefs = '', resolvers = {}) =>
      makeExecutableSchema({
        typeDefs: base + typeDefs,
        resolvers: { ...resolvers, Query: { ...Query, ...resolvers.Query } },
      }),
  }
}

/** Caches users 1 to 3. The returned function says which of them have been invalidated since. */
export async function watchUsers(cache, world) {
  await (await cache.forRequest()).user.loadMany([1, 2, 3])
  await world.settled()
  return async () => {
    const entries = await cache.peekMany('user', [1, 2, 3])
    return [1, 2, 3].filter((_, index) => entries[index].status === 'absent')
  }
}
