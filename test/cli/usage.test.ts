import { expect, test } from 'vitest'
import { version } from '../../package.json'
import { useRedis } from '../support/world.js'
import { freshloader } from './terminal.js'

const redis = useRedis()

test('--help and --version need no Redis', async () => {
  const help = { code: 0, stdout: expect.stringContaining('Usage: freshloader'), stderr: '' }
  expect(await freshloader(['--help'])).toEqual(help)
  expect(await freshloader(['tail', '-h'])).toEqual(help)
  expect((await freshloader(['--version'])).stdout).toBe(`${version}\n`)
})

test('the address and the namespace have no default', async () => {
  expect(await freshloader(['tail', '-n', 'blog'], { REDIS_URL: '' })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--url or REDIS_URL'),
  })
  const { code, stderr } = await freshloader(['tail', '--json'], { REDIS_URL: redis().url })
  expect([code, JSON.parse(stderr)]).toEqual([2, { error: expect.stringContaining('--namespace') }])
})

test.each([
  ['', 'Give a command'],
  ['invalidat user 1', 'Did you mean "invalidate"?'],
  ['invalidate user', 'Give one of'],
  ['invalidate --all', 'Give one of'],
  ['invalidate user 1 --all', 'Give one of'],
  ['invalidate user --everything', 'Give one of'],
  ['invalidate user --tag sale', 'Give one of'],
  ['invalidate $all user', 'does not start with "$"'],
  ['invalidate user 1 --scope acme', '--scope is not an option of invalidate'],
  ['invalidate user --composite [1]', 'a JSON object'],
  ['invalidate user --composite {"id":9007199254740993}', 'too large'],
  ['invalidate user 1 --force', "Unknown option '--force'"],
  ['invalidate user 1 --timeout soon', '--timeout to be a duration'],
  ['inspect user', 'one loader and one ID'],
  ['inspect user 1 --args {a}', '--args to be JSON'],
  ['inspect user 1 --scope a --scope-json 1', 'not both'],
  ['inspect user 1 --version 2', '--loader-version'],
  ['tail user', 'takes no loader'],
  ['tail --cluster --sentinel primary', 'not both'],
])('"%s" is refused, and Redis stays untouched', async (line, message) => {
  const result = await freshloader([...line.split(' ').filter(Boolean), '-n', 'blog'], {
    REDIS_URL: redis().url,
  })
  expect(result).toEqual({ code: 2, stdout: '', stderr: expect.stringContaining(message) })
  expect(await redis().client().dbsize()).toBe(0)
})

test('a misplaced or malformed URL does not show its password', async () => {
  const url = redis().url.replace('//', '//:hunter2@')
  for (const args of [
    [url],
    ['tail', `--urll=${url}`],
    ['tail', '--url', url, '--timeout', url],
    ['tail', '--url', `${url}?db=1`],
    ['tail', '--url', url.replace('redis://', '')],
    ['tail', '--url', url.replace('hunter2', 'hunter2%')],
    ['tail', '--url', url, '--url', url],
  ]) {
    const { code, stdout, stderr } = await freshloader([...args, '-n', 'blog'])
    expect(code).toBe(2)
    expect(stdout + stderr).not.toContain('hunter2')
  }
})
