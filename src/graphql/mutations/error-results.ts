import type { GraphQLObjectType } from 'graphql'
import { ownValue } from './by-type/promises.js'

/** How sure it is that a member gives an error: `no row` may also be a success that has nothing to show. */
export type ErrorResult = 'error' | 'no row'

const ERROR_TYPE = /(Errors?|Exception|Problem|Failure|Failed|NotFound|Denied|Forbidden|Unauthori[sz]ed)$/
const ERRORS = /errors?$/i
const FLAG = /^(ok|success)$/
const DETAIL = /^(message|code|status|reason|clientMutationId|__typename)$/
const ID = /^_?ids?$|[a-z](Id|ID|_id)s?$/

/** True of a payload that holds errors, or `ok: false`, and nothing that was written: `{ post: null, errors }`. */
export function holdsOnlyErrors(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return false
  const entries = Object.keys(value).map((name) => [name, ownValue(value, name)] as const)
  return (
    entries.some(([name, held]) =>
      FLAG.test(name) ? held === false : ERRORS.test(name) && !isEmpty(held),
    ) && entries.every(([name, held]) => isEmpty(held) || ERRORS.test(name) || DETAIL.test(name))
  )
}

/**
 * Whether a member of a union or an interface, which has no loader, comes in place of a row. Either its name says
 * so, or it has no way to give a row where another member has one.
 */
export function errorResultOf(
  member: GraphQLObjectType,
  members: readonly GraphQLObjectType[],
  givesRow: (type: GraphQLObjectType) => boolean,
): ErrorResult | undefined {
  if ([member, ...member.getInterfaces()].some(({ name }) => ERROR_TYPE.test(name))) return 'error'
  const has = (type: GraphQLObjectType, field: RegExp): boolean =>
    Object.keys(type.getFields()).some((name) => field.test(name))
  const namesRow = (type: GraphQLObjectType): boolean => givesRow(type) || has(type, ID)
  if (/Success|Ok$/.test(member.name) || namesRow(member) || !members.some(namesRow)) return undefined
  return has(member, /^(message|reason|code)$|errors?$/i) ? 'error' : 'no row'
}

function isEmpty(value: unknown): boolean {
  return !value || (Array.isArray(value) && value.length === 0)
}
