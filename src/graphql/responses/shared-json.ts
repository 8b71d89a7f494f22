import { isObject, obtain, ordinary } from '../../collections.js'
import { sizeOf } from '../../values/size.js'
import { copyOfTree } from '../../values/template.js'

type Data = Record<string, unknown>

const INSPECT = Symbol.for('nodejs.util.inspect.custom')
/** The two functions and the descriptor of one top-level field. */
const FIELD_BYTES = 300

/**
 * A JSON object that many callers get, and that each may change for itself. Most only serialize it, so a copy would be
 * wasted. A caller's view therefore copies a top-level field when it is first read, and until then `JSON.stringify`
 * reads the shared tree. A view is no Proxy, because `structuredClone` refuses those.
 */
export class SharedJson {
  /** Frozen, because `toJSON` shows it to anyone who calls that. */
  readonly tree: Data
  readonly bytes: number
  private readonly text: string | undefined
  private readonly names: readonly string[]
  private readonly properties: (readonly [PropertyKey, PropertyDescriptor])[]
  /** While true, a view's fields give the shared values. */
  private isComparing = false
  /** The fields of views that their callers have sealed, and that therefore cannot take them. */
  private sealed: WeakMap<Data, Map<string, unknown>> | undefined

  /** Parsing also frees the strings from any longer ones that V8 holds them as slices of. */
  constructor(text: string, keepsText: boolean) {
    this.tree = deepFreeze(JSON.parse(text))
    this.text = keepsText ? text : undefined
    this.names = Object.keys(this.tree)
    this.properties = this.names.map((name) => [name, this.fieldOf(name)])
    const shared = this
    const plain = {
      value(this: Data): Data {
        return shared.isUnchanged(this) ? shared.tree : { ...this }
      },
      writable: true,
      configurable: true,
    }
    this.properties.push([INSPECT, plain])
    if (!Object.hasOwn(this.tree, 'toJSON')) this.properties.push(['toJSON', plain])
    // Only the text counts the names of fields, which a client chooses.
    const [asTree, asText] = [sizeOf(this.tree, 'json'), sizeOf(text)]
    this.bytes = Math.max(asTree, asText) + (keepsText ? asText : 0) + FIELD_BYTES * this.names.length
  }

  view(): Data {
    const view = Object.create(null)
    for (const [name, property] of this.properties) Object.defineProperty(view, name, property)
    return view
  }

  /** The JSON of a result. If its data is a view that nobody has changed, the kept text is used. */
  stringify(result: { data?: unknown }): string {
    const { data, ...others } = result
    if (this.text === undefined || !isObject(data) || !this.isUnchanged(data)) return JSON.stringify(result)
    const rest = JSON.stringify(others)
    return `{"data":${this.text}${rest === '{}' ? '' : ','}${rest.slice(1)}`
  }

  /** False too if an object in it has been read, since whoever has that may have changed it. */
  private isUnchanged(view: Data): boolean {
    const { names, tree } = this
    const own = Object.keys(view)
    this.isComparing = true
    try {
      return (
        own.length === names.length &&
        own.every((name, at) => name === names[at] && view[name] === tree[name])
      )
    } finally {
      this.isComparing = false
    }
  }

  private fieldOf(name: string): PropertyDescriptor {
    const shared = this
    return {
      enumerable: true,
      configurable: true,
      get(this: Data): unknown {
        const own = shared.sealed?.get(this)
        if (own?.has(name)) return own.get(name)
        return shared.isComparing ? shared.tree[name] : shared.give(this, name, copyOfTree(shared.tree[name]))
      },
      set(this: Data, value: unknown): void {
        shared.give(this, name, value)
      },
    }
  }

  private give(view: Data, name: string, value: unknown): unknown {
    if (Reflect.defineProperty(view, name, ordinary(value))) return value
    this.sealed ??= new WeakMap()
    obtain(this.sealed, view, () => new Map()).set(name, value)
    return value
  }
}

function deepFreeze<Value>(value: Value): Value {
  if (Array.isArray(value)) value.forEach(deepFreeze)
  else if (isObject(value)) Object.values(value).forEach(deepFreeze)
  else return value
  return Object.freeze(value)
}
