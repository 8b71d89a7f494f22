import { afterAll, beforeAll, describe, vi } from 'vitest'

const LIBRARIES = ['ioredis', 'iovalkey', 'redis']

/** Runs tests once for each library that the command can find. They get the flags that do the same for a process. */
export function describeLibraries(tests: (nodeFlags: string[]) => void): void {
  describe.each(LIBRARIES)('with %s', (library) => {
    const hidden = LIBRARIES.filter((other) => other !== library)
    // Only later imports see this, so the tests keep their own clients.
    beforeAll(() => {
      for (const name of hidden) vi.doMock(name, () => ({ Redis: undefined, createSentinel: undefined }))
    })
    afterAll(() => {
      for (const name of hidden) vi.doUnmock(name)
    })
    const hook = `export const resolve = (name, context, next) =>
      next(${JSON.stringify(hidden)}.includes(name) ? 'not-installed' : name, context)`
    const register = `import { register } from 'node:module'; register(${JSON.stringify(asUrl(hook))})`
    tests(['--import', asUrl(register)])
  })
}

const asUrl = (code: string) => `data:text/javascript,${encodeURIComponent(code)}`
