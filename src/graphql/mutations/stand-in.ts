import { isPlainObject, toList } from '../../collections.js'

// Digits, so that `Number`, `BigInt` and `String` all accept it and keep it recognisable. Negative, so that no
// loop counts up to it.
const TEXT = '-8061429375018264'
const ITEMS = 4
const MAX_DEPTH = 32
const MAX_READS = 100_000

/** What a rule returned when it was given a stand-in. */
export interface Narrowed {
  /** The targets that do not come from the stand-in. */
  readonly known: Record<string, unknown[]>
  /** The loaders, and perhaps `$tags`, whose IDs do. */
  readonly unknown: readonly string[]
}

/** Takes the place of a value that a rule tripped over. Whatever is read from it, or called on it, is itself again. */
export class StandIn {
  private reads = 0
  private conversions = 0
  /** Once the rule has looped or computed, an ID that is absent may be so only because of the stand-in. */
  private wasComputedWith = false

  readonly value: unknown = new Proxy(() => {}, {
    get: (_, name) => {
      // A loop that follows `parent` until there is none would never end.
      if (++this.reads > MAX_READS) throw new Error('the stand-in was read without end')
      if (name === 'length') return this.computed(ITEMS)
      if (name === Symbol.toPrimitive) return () => this.convert()
      if (name === Symbol.iterator) return () => this.computed(Array(ITEMS).fill(this.value).values())
      return name === 'then' || typeof name === 'symbol' ? undefined : this.value
    },
    apply: (_, __, parameters: unknown[]) => {
      // A call-back, as of `forEach`, may collect IDs. Its failure must not be left unhandled.
      for (const parameter of parameters) {
        if (typeof parameter !== 'function' || parameter === this.value) continue
        const result: unknown = parameter(this.value, this.value)
        if (result instanceof Promise) result.catch(() => {})
      }
      return this.computed(this.value)
    },
    ownKeys: () => this.computed(['id']),
    getOwnPropertyDescriptor: () => ({ value: this.value, enumerable: true, configurable: true }),
  })

  /** Returns nothing if the stand-in filled in no ID. It then steered the rule, and a real value might name other loaders. */
  narrow(targets: unknown): Narrowed | undefined {
    if (!isPlainObject(targets)) return undefined
    const lists = Object.entries(targets).map(([name, ids]) => [name, toList(ids)] as const)
    const found = lists.flatMap(([name, ids]) => ids.filter((id) => this.isIn(id, name)))
    if (found.length === 0 || toList(targets.$all).some((name) => this.isIn(name, '$all'))) return undefined

    // The rule may have turned the stand-in into text and then changed that, as by hashing it. Any ID may hold it then.
    const isHidden = this.conversions > found.filter((id) => id !== this.value).length
    const known: Record<string, unknown[]> = Object.create(null)
    const unknown: string[] = []
    for (const [name, ids] of lists) {
      const own = ids.filter((id) => !this.isIn(id, name))
      const lacksId = own.length === 0 || own.some((id) => id === null || id === undefined)
      known[name] = own
      if (name === '$all') continue
      if (own.length < ids.length || isHidden || (lacksId && this.wasComputedWith)) unknown.push(name)
    }
    return { known, unknown }
  }

  private isIn(id: unknown, name: string, depth = 0): boolean {
    if (id === this.value) return true
    if (Array.isArray(id) || isPlainObject(id)) {
      return depth < MAX_DEPTH && Object.values(id).some((part) => this.isIn(part, name, depth + 1))
    }
    if (typeof id === 'object' || typeof id === 'function') return false
    return name === '$tags' ? String(id).includes(TEXT) : String(id) === TEXT
  }

  private convert(): string {
    this.conversions++
    return this.computed(TEXT)
  }

  private computed<Result>(result: Result): Result {
    this.wasComputedWith = true
    return result
  }
}
