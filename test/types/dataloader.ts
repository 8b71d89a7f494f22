// Code written for DataLoader accepts our loaders, and DataLoader's own functions and options define them.
import type DataLoader from 'dataloader'
import { createCache, defineLoader, type FetchInfo } from 'freshloader'
import { expectTypeOf } from 'vitest'

interface User {
  id: string
  name: string
}
interface Membership {
  org: string
  user: string
}

declare const batchUsers: DataLoader.BatchLoadFn<string, User>
declare const batchMaybeUsers: DataLoader.BatchLoadFn<string, User | null>
declare const batchRoles: DataLoader.BatchLoadFn<Membership, string[]>
declare const options: Pick<
  DataLoader.Options<Membership, string[], string>,
  'cacheKeyFn' | 'maxBatchSize' | 'batchScheduleFn' | 'name'
>

const loaders = await createCache({
  loaders: {
    user: defineLoader({ batch: batchUsers }),
    maybeUser: defineLoader({ batch: batchMaybeUsers, shared: false }),
    roles: defineLoader({ batch: batchRoles, ...options }),
    inline: defineLoader({
      batch: async (ids: readonly number[]) => ids.map((id) => (id ? `${id}` : new Error())),
    }),
    fetched: defineLoader({ fetch: async (_: readonly string[]): Promise<User[]> => [] }),
    optionalArgs: defineLoader({
      fetch: (_: readonly string[], _info: FetchInfo<{ limit?: number }>): User[] => [],
    }),
    requiredArgs: defineLoader({
      fetch: (_: readonly string[], _info: FetchInfo<{ limit: number }>): User[] => [],
    }),
  },
}).forRequest()

loaders satisfies {
  user: DataLoader<string, User>
  maybeUser: DataLoader<string, User | null>
  roles: DataLoader<Membership, string[], string>
  inline: DataLoader<number, string>
  fetched: DataLoader<string, User | null>
  optionalArgs: DataLoader<string, User | null>
}

declare function loadOne<Key, Value>(loader: DataLoader<Key, Value>, key: Key): Promise<Value>
expectTypeOf(loadOne(loaders.user, '1')).toEqualTypeOf<Promise<User>>()
expectTypeOf(loaders.user.loadMany(['1'])).toEqualTypeOf<Promise<(User | Error)[]>>()

// @ts-expect-error A fetch can leave an ID out.
loaders.fetched satisfies DataLoader<string, User>
// @ts-expect-error The key is a string.
loaders.user satisfies DataLoader<number, User>
// @ts-expect-error DataLoader's callers would not pass the arguments.
loaders.requiredArgs satisfies DataLoader<string, User | null>
// @ts-expect-error The request's memo cannot be turned off.
defineLoader({ batch: batchUsers, cache: false })
