import type { Bag } from './context.js'

/** A shallow copy with the same prototype, as Apollo makes of the context for each operation. */
export function shallowCopy(value: unknown): Bag {
  return Object.assign(Object.create(Object.getPrototypeOf(value ?? {})), value)
}

/** Shows `base` with some names taken from `top`. Its getters and methods run on `base`, so private fields work. */
export function overlay(base: object, top: object, isOnTop: (name: PropertyKey) => boolean): Bag {
  const holder = (name: PropertyKey): object => (isOnTop(name) ? top : base)
  // A proxy may not hide a read-only property of its target, so the target is a blank. A function stays callable.
  const target: object = typeof base === 'function' ? base.bind(undefined) : {}
  return new Proxy(target as Bag, {
    get(_, name) {
      const value = Reflect.get(holder(name), name)
      const isMethod = typeof value === 'function' && name !== 'constructor' && !Object.hasOwn(base, name)
      return isMethod ? value.bind(base) : value
    },
    getOwnPropertyDescriptor(_, name) {
      const found = Reflect.getOwnPropertyDescriptor(holder(name), name)
      return found && { ...found, configurable: true }
    },
    set: (_, name, value) => Reflect.set(holder(name), name, value),
    deleteProperty: (_, name) => Reflect.deleteProperty(holder(name), name),
    has: (_, name) => isOnTop(name) || name in base,
    ownKeys: () => [...new Set([...Reflect.ownKeys(base), ...Reflect.ownKeys(top).filter(isOnTop)])],
    getPrototypeOf: () => Reflect.getPrototypeOf(base),
  })
}

const classes = new WeakMap<object, boolean>()

/** Only the source of a class shows its private fields: as `this.#name`, or as a compiler's `__privateGet(this, …)`. */
export function hasPrivateFields(value: unknown): boolean {
  const prototype = Object.getPrototypeOf(value ?? {})
  if (prototype === null || prototype === Object.prototype) return false
  if (!classes.has(prototype)) {
    const usesThem = /\.#|_(class_?)?private\w*\(/i.test(String(prototype.constructor))
    classes.set(prototype, usesThem || hasPrivateFields(prototype))
  }
  return classes.get(prototype) === true
}
