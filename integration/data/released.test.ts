// The first release stores these classes as their fields, and they worked.
import BigNumber from 'bignumber.js'
import * as bson6 from 'bson6'
import dayjs from 'dayjs'
import mongoose from 'mongoose'
import { DataTypes, Sequelize } from 'sequelize'
import { describe, expect, test } from 'vitest'
import { useHandOver } from '../../test/released/hand-over.js'
import { FIRST_RELEASE, RELEASES } from '../../test/released/release.js'

describe.each(RELEASES)('beside %s', (commit) => {
  const { toRelease, fromRelease } = useHandOver(commit)

  test.each([
    ['bignumber.js', BigNumber, new BigNumber('1.5')],
    ['dayjs', dayjs, dayjs(5)],
    ['ObjectId of bson 6', bson6.ObjectId, new bson6.ObjectId()],
    ['ObjectId of bson 7', mongoose.mongo.ObjectId, new mongoose.mongo.ObjectId()],
  ])('%s is read in both directions', async (_, type, instance) => {
    for (const handOver of [toRelease, fromRelease]) {
      const { value, fetched } = await handOver(instance, { type })
      expect([value.toJSON(), fetched]).toEqual([instance.toJSON(), false])
    }
  })

  test("a Sequelize instance is read from the release's entry, and is a miss only for the first release", async () => {
    const Author = new Sequelize({ dialect: 'postgres' }).define('Author', { name: DataTypes.TEXT })
    const author = Author.build({ id: 1, name: 'Jane' }, { isNewRecord: false, raw: true })
    const { value, fetched } = await fromRelease(author, { Author })
    expect([value.toJSON(), fetched]).toEqual([{ id: 1, name: 'Jane' }, false])
    expect((await toRelease(author, { Author })).fetched).toBe(commit === FIRST_RELEASE)
  })
})
