import { isObject, isPlainObject } from '../../../collections.js'

type Fields = Record<PropertyKey, PropertyDescriptor | undefined>

/** Deep enough for the fields that an ORM keeps inside the rows of a list. */
const DEPTH = 6

/** A resolver may edit a writable row, for example to hide a field. Its edits must hold for the row's new version too. */
export class Edits {
  private readonly original = new WeakMap<object, Fields>()

  /** Call it before anybody else has the value. */
  remember(value: unknown, depth = 0): void {
    if (!isObject(value) || depth > DEPTH || this.original.has(value) || ArrayBuffer.isView(value)) return
    const fields = fieldsOf(value)
    this.original.set(value, fields)
    for (const field of Object.values(fields)) {
      // Any other instance inside a row may be a connection, or the ORM itself.
      if (Array.isArray(value) || isData(field?.value)) this.remember(field?.value, depth + 1)
    }
  }

  has(value: unknown, depth = 0): boolean {
    if (!isObject(value) || depth > DEPTH || !this.original.has(value)) return false
    return this.edited(value, depth).length > 0
  }

  /** The new version with the edits of the old one. Only an instance of a class is changed in place. */
  carry(old: unknown, fresh: unknown, depth = 0): unknown {
    if (old === fresh || !isObject(old) || !isObject(fresh) || !this.has(old, depth)) return fresh
    if (Array.isArray(old)) return old
    const result = writable(fresh)
    const before = this.original.get(old) as Fields
    const now = fieldsOf(old)
    for (const name of this.edited(old, depth)) {
      const field = now[name]
      if (!field) Reflect.deleteProperty(result, name)
      else if (!Object.is(field.value, before[name]?.value)) Reflect.defineProperty(result, name, field)
      else Reflect.set(result, name, this.carry(field.value, Reflect.get(fresh, name), depth + 1))
    }
    return result
  }

  private edited(value: object, depth: number): PropertyKey[] {
    const before = this.original.get(value) as Fields
    const now = fieldsOf(value)
    return Reflect.ownKeys({ ...before, ...now }).filter(
      (name) => !Object.is(now[name]?.value, before[name]?.value) || this.has(now[name]?.value, depth + 1),
    )
  }
}

export function isData(value: unknown): value is object {
  return Array.isArray(value) || isPlainObject(value)
}

/** Descriptors, so that no getter runs, and none can throw. */
export function fieldsOf(value: object): Fields {
  return Object.getOwnPropertyDescriptors(value) as Fields
}

/** A shallow copy, or an instance of a class itself, since a copy would lack its private fields. */
export function writable(value: object): object {
  if (Array.isArray(value)) return [...value]
  if (!isPlainObject(value) && !Object.isFrozen(value)) return value
  const fields = fieldsOf(value)
  for (const field of Object.values(fields) as PropertyDescriptor[]) {
    field.configurable = true
    if ('value' in field) field.writable = true
  }
  return Object.create(Object.getPrototypeOf(value), fields as PropertyDescriptorMap)
}
