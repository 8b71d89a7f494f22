import { isPlainObject } from '../collections.js'
import { FreshloaderError, kindOf, quote } from '../errors.js'

type Constructor<T = unknown> = abstract new (...args: never[]) => T

/** How to store a class whose state is not in its own enumerable fields, such as `Decimal` or `ObjectId`. */
export interface ClassMapping<T = unknown, Data = unknown> {
  class: Constructor<T>
  /** Returns any value that the cache can hold. A throw fails the read of that ID. */
  encode(instance: T): Data
  /** Rebuilds the instance. A throw makes a stored entry a reported miss. */
  decode(data: Data): T
}

/** Classes by the name under which they are stored. A bare class is rebuilt from its own enumerable fields. */
export type Classes = Readonly<Record<string, Constructor | ClassMapping>>

export interface RegisteredClass {
  readonly name: string
  /** False when the class builds its instances itself, and may need to keep writing to them. */
  readonly freezes: boolean
  encode(instance: object): unknown
  decode(data: unknown): unknown
}

export class ClassRegistry {
  readonly byPrototype = new Map<unknown, RegisteredClass>()
  readonly byName = new Map<unknown, RegisteredClass>()

  constructor(classes: Classes = {}) {
    for (const [name, given] of Object.entries(classes)) {
      const { prototype, registered } = register(name, given)
      this.byPrototype.set(prototype, registered)
      this.byName.set(name, registered)
    }
  }
}

function register(name: string, given: Classes[string]): { prototype: object; registered: RegisteredClass } {
  if (typeof given === 'function' && given.prototype) {
    const { prototype } = given
    const encode = (instance: object): unknown => ({ ...instance })
    // Fields are defined, not assigned: neither the constructor nor a setter runs.
    const decode = (fields: unknown): unknown =>
      Object.create(prototype, Object.getOwnPropertyDescriptors(fields))
    return { prototype, registered: { name, freezes: true, encode, decode } }
  }
  if (isMapping(given)) {
    const registered: RegisteredClass = {
      name,
      freezes: false,
      encode: (instance) => given.encode(instance),
      decode: (data) => given.decode(data),
    }
    return { prototype: given.class.prototype, registered }
  }
  throw new FreshloaderError(
    'INVALID_OPTION',
    `Expected classes[${quote(name)}] to be a class or { class, encode, decode }, but got ${kindOf(given)}.`,
  )
}

function isMapping(given: unknown): given is ClassMapping {
  return (
    isPlainObject(given) && [given.class, given.encode, given.decode].every((f) => typeof f === 'function')
  )
}
