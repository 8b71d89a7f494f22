import { execFileSync } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, describe, expect, test } from 'vitest'
import { freePort } from '../../services/redis.js'
import { ownRedis } from '../faults/harness.js'
import { oneShard } from '../hosts/hosts.js'
import { describeLibraries } from './libraries.js'
import { freshloader } from './terminal.js'

const folder = mkdtempSync(join(tmpdir(), 'freshloader-tls-'))
afterAll(() => rmSync(folder, { recursive: true }))

/** A certificate that names only the host, and is its own CA. */
function certify(host: string) {
  const [cert, key] = ['crt', 'key'].map((ending) => join(folder, `${host}.${ending}`))
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=${host}`
  const files = ['-keyout', key, '-out', cert]
  execFileSync('openssl', [...request.split(' '), '-addext', `subjectAltName=DNS:${host}`, ...files], {
    stdio: 'pipe',
  })
  return { cert, key }
}

describeLibraries(() => {
  describe.each([
    ['one server', ownRedis, []],
    [
      'a cluster whose node announces its address',
      (...args) => oneShard(...args, '--tls-cluster', 'yes', '--cluster-announce-ip', '127.0.0.1'),
      ['--cluster'],
    ],
  ])('TLS to %s', (_, start, flags) => {
    async function setUp(host: string) {
      const { cert, key } = certify(host)
      const port = await freePort()
      const files = ['--tls-cert-file', cert, '--tls-key-file', key, '--tls-ca-cert-file', cert]
      await start('--tls-port', `${port}`, '--tls-auth-clients', 'no', ...files)
      const where = ['-n', 'blog', '--url', `rediss://localhost:${port}`, '--timeout', '20s', ...flags]
      return { cert, invalidate: (...more) => freshloader(['invalidate', 'user', '1', ...where, ...more]) }
    }

    test('connects with --ca, and asks for it otherwise', async () => {
      const { cert, invalidate } = await setUp('localhost')
      expect(await invalidate('--ca', cert)).toMatchObject({ code: 0, stderr: '' })
      expect(await invalidate()).toMatchObject({
        code: 1,
        stderr: expect.stringMatching(/self.signed.*--ca/),
      })
    })

    test('refuses a certificate for another host', async () => {
      const { cert, invalidate } = await setUp('other.test')
      expect(await invalidate('--ca', cert)).toMatchObject({
        code: 1,
        stderr: expect.stringContaining('does not match'),
      })
    })
  })
})

test.each([
  ['redis', 'package.json', 'needs a URL that starts with rediss:'],
  ['rediss', 'package.json', 'It holds none'],
  ['rediss', join(folder, 'absent'), 'cannot be read (ENOENT)'],
])('a bad --ca is refused (%#)', async (scheme, file, message) => {
  const { url } = await ownRedis()
  const result = await freshloader(['doctor', '--url', url.replace('redis', scheme), '--ca', file])
  expect(result).toMatchObject({ code: 2, stderr: expect.stringContaining(message) })
})
