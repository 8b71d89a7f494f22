export function deferred<T = void>() {
  let resolve!: (value: T) => void
  let reject!: (reason: unknown) => void
  const promise = new Promise<T>((yes, no) => {
    resolve = yes
    reject = no
  })
  return { promise, resolve, reject }
}

/** Holds one piece of work at a known point: the work awaits `pass`, the test awaits `reached`, then calls `open`. */
export function gate() {
  const reached = deferred()
  const opened = deferred()
  return {
    reached: reached.promise,
    open: () => opened.resolve(),
    pass: () => {
      reached.resolve()
      return opened.promise
    },
  }
}

export type Gate = ReturnType<typeof gate>
