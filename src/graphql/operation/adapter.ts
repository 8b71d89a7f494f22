import type { GraphQLSchema } from 'graphql'
import { type Internals, internalsOf } from '../../cache/internals.js'
import {
  callback,
  callbackOr,
  flag,
  invalid,
  optional,
  options,
  type Place,
  record,
} from '../../definition/check.js'
import { invalidateOptions } from '../../definition/invalidate-options.js'
import { checkReadMode } from '../../definition/read-mode.js'
import { type FreshloaderError, quote } from '../../errors.js'
import type { CacheEvent } from '../../observe/observers.js'
import { misspeltTypes } from '../mutations/by-type/schema.js'
import type { AnyRule } from '../types.js'
import { checkContextKey, LoadersSlot } from './context.js'
import { copyFrozenReferences } from './federation.js'
import { hookSchema, unknownMutations } from './hook-schema.js'

type OfContext = (context: unknown) => unknown

function checkRules(value: unknown, place: Place): ReadonlyMap<string, AnyRule> {
  const rules = Object.entries(record(value === undefined ? {} : value, place))
  const check = callback<AnyRule>()
  return new Map(rules.map(([field, rule]) => [field, check(rule, { path: `the rule for ${quote(field)}` })]))
}

/** The checks of the options that all adapters take. */
export const adapterOptions = {
  mutations: checkRules,
  contextKey: checkContextKey,
  ...invalidateOptions,
  read: optional(callbackOr<OfContext, string>(checkReadMode)),
  trace: optional(callbackOr<OfContext, boolean>(flag), false),
  onEvent: optional(callback<(event: CacheEvent, context: unknown) => void>()),
}

export const checkAdapterOptions = options(adapterOptions)

// In the global registry, because the ES and the CommonJS build may both be loaded.
const SERVER = Symbol.for('freshloader.server')

/** Throws INVALID_OPTION if the server already has such a plugin. */
export function claimServer(server: object, plugin: string): void {
  if (SERVER in server)
    throw invalid(
      { path: `${plugin} options` },
      `A server takes one ${plugin}. Put all loaders in one cache.`,
    )
  Object.defineProperty(server, SERVER, { value: true })
}

/** The core of every server's adapter. */
export class Adapter {
  readonly internals: Internals
  readonly slot: LoadersSlot
  /** Each finds the options that do not fit a schema. */
  readonly schemaChecks: ((schema: GraphQLSchema) => FreshloaderError[])[] = [
    (schema) => unknownMutations(schema, this.settings.mutations.keys()),
  ]
  private readonly prepared = new WeakSet<GraphQLSchema>()

  constructor(
    cache: object,
    readonly settings: ReturnType<typeof checkAdapterOptions>,
  ) {
    this.internals = internalsOf(cache)
    this.slot = new LoadersSlot(this.internals, settings.contextKey)
  }

  /**
   * Options that do not fit the schema, such as a rule that names no field, throw INVALID_OPTION at start-up. A schema
   * that comes with a request may be one of several, so it is served, and they are reported.
   */
  prepare(schema: GraphQLSchema, when: 'start-up' | 'request'): void {
    if (this.prepared.has(schema)) return
    const { loaders, observers } = this.internals
    for (const fault of this.schemaChecks.flatMap((check) => check(schema))) {
      if (when === 'start-up') throw fault
      observers.reportOnce(fault)
    }
    hookSchema(schema)
    copyFrozenReferences(schema)
    for (const error of misspeltTypes(schema, [...loaders.values()])) observers.reportOnce(error)
    this.prepared.add(schema)
  }
}
