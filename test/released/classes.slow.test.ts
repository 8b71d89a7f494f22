import { describe, expect, test } from 'vitest'
import { useHandOver } from './hand-over.js'
import { FIRST_RELEASE, RELEASES } from './release.js'

describe.each(RELEASES)('beside %s', (commit) => {
  const { toRelease, fromRelease } = useHandOver(commit)
  const breaksBareClasses = commit === FIRST_RELEASE

  test('a row that decode builds is read in both directions', async () => {
    class Row {
      constructor(readonly fields: object) {}
    }
    const classes = { Row: { class: Row, encode: (row) => row.fields, decode: (fields) => new Row(fields) } }
    const value = [new Row({ id: 1 })]
    expect(await toRelease(value, classes)).toStrictEqual({ value, fetched: false })
    expect(await fromRelease(value, classes)).toStrictEqual({ value, fetched: false })
  })

  test('a well-known class is a miss in both directions only if the release breaks it', async () => {
    const url = new URL('https://example.com/')
    const { value, fetched } = await fromRelease(url, { URL })
    expect([String(value), fetched]).toEqual([url.href, breaksBareClasses])
    expect((await toRelease(url, { URL })).fetched).toBe(breaksBareClasses)
  })

  test('an instance is never served without its private fields', async () => {
    class Secret {
      #code = 7
      code() {
        return this.#code
      }
    }
    await expect(fromRelease(new Secret(), { Secret })).rejects.toMatchObject({
      code: 'INVALID_VALUE',
    })
  })
})
