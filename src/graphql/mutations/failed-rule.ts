import { obtain } from '../../collections.js'
import type { AnyCall, AnyRule, Outcome } from '../types.js'
import { type Narrowed, StandIn } from './stand-in.js'

const MAX_STAND_INS = 4

type Part = 'args' | 'result' | 'context'

/** One property that a rule read. */
interface Read {
  readonly part: Part
  readonly holder: object
  readonly name: string
  readonly value: unknown
}

/**
 * Calls a rule again to learn why it gave `undefined` for an ID. True if it only passed through a `null` or an
 * error, as `result.post?.authorId` does, and false if a real row lacked what it read.
 */
export async function meansNone(rule: AnyRule, { call, isErrorResult }: Outcome): Promise<boolean> {
  let sawNone = false
  let sawGap = false
  const note = ({ part, holder, value }: Read): unknown => {
    if (value === null) sawNone ||= part === 'result'
    else if (value === undefined && isErrorResult(holder)) sawNone = true
    else if (value === undefined) sawGap = true
    return value
  }
  try {
    await rule(watched(call, note))
    return sawNone && !sawGap
  } catch {
    return false
  }
}

/**
 * Asks a rule that threw which loaders it would have named, by calling it with a stand-in for what it tripped over.
 * All else stays real, so it takes the same branches. Returns nothing if that does not tell.
 */
export async function narrowDown(
  rule: AnyRule,
  { call, hasFailed, isErrorResult }: Outcome,
): Promise<Narrowed | undefined> {
  const replaced: Read[] = []
  const hasResult = call.result !== undefined && call.result !== null
  while (replaced.length <= MAX_STAND_INS) {
    const standIn = new StandIn()
    let last: Read | undefined
    let lastAbsent: Read | undefined
    const replace = (read: Read): unknown => {
      if (replaced.some((one) => one.name === read.name && one.value === read.value)) return standIn.value
      last = read
      if (read.value === null || read.value === undefined) lastAbsent = read
      return read.value
    }
    try {
      const given = watched(call, replace)
      return standIn.narrow(await rule(hasResult ? given : { ...given, result: standIn.value }))
    } catch (thrown) {
      const absent = Object(thrown).name === 'TypeError' ? lastAbsent : undefined
      // After a write, only a value that is known to be none is replaced. Any other may have meant anything.
      const isNone =
        absent && (absent.value === null || absent.part === 'args' || isErrorResult(absent.holder))
      const culprit = hasFailed ? (absent ?? last) : isNone ? absent : undefined
      if (!culprit) return undefined
      replaced.push(culprit)
    }
  }
  return undefined
}

/** A view of a call in which each property that is read, at any depth, passes through `onRead`. */
function watched(call: AnyCall, onRead: (read: Read) => unknown): AnyCall {
  const views = new Map<object, object>()
  const view = (part: Part, real: unknown): unknown => {
    if (typeof real !== 'object' || real === null) return real
    if (views.has(real)) return views.get(real)
    if (Array.isArray(real)) {
      const items: unknown[] = []
      views.set(real, items)
      for (const item of real) items.push(view(part, item))
      return items
    }
    const get = (_: object, name: string | symbol): unknown => {
      const value: unknown = Reflect.get(real, name)
      // Bound, because private fields and built-in objects do not work through a proxy.
      if (typeof value === 'function') return value.bind(real)
      if (typeof name === 'symbol' || name === 'then') return value
      return view(part, onRead({ part, holder: real, name, value }))
    }
    // The target is a blank, since a proxy of a frozen row could not answer with anything else.
    const blank: object = Object.create(Object.getPrototypeOf(real))
    const handler: ProxyHandler<object> = {
      get,
      has: (_, name) => name in real,
      ownKeys: () => Reflect.ownKeys(real),
      getOwnPropertyDescriptor(_, name) {
        const own = Reflect.getOwnPropertyDescriptor(real, name)
        return own && { ...own, configurable: true }
      },
    }
    return obtain(views, real, () => new Proxy(blank, handler))
  }
  return {
    args: view('args', call.args),
    result: view('result', call.result),
    context: view('context', call.context),
    error: call.error,
  }
}
