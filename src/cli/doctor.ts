import { randomBytes } from 'node:crypto'
import { escapeText } from '../ids/keys.js'
import { UsageError } from './arguments.js'
import type { Command } from './command.js'
import { Examination, type Finding } from './examination.js'

const VERDICTS = {
  ok: 'A cache will work on this Redis.',
  weaker: 'A cache will work on this Redis, with the limits above.',
}

export const doctor: Command = {
  options: [],
  defaultNamespace: 'freshloader',

  async run(operands, _flags, { namespace, output, open }) {
    if (operands.length > 0) throw new UsageError('doctor takes only options. Give the URL with --url.')
    // It starts like the user's own, so that an ACL pattern for that one covers it.
    const own = escapeText(`${namespace}-doctor-${randomBytes(6).toString('hex')}`)
    const statuses = new Set<Finding['status']>()
    for await (const finding of new Examination(await open(), own).findings()) {
      const { check, status, detail, fix } = finding
      statuses.add(status)
      const fixes = fix === undefined ? [] : [`${'Fix:'.padStart(22)} ${fix}`]
      output.result(finding, `${status.padEnd(8)}${check.padEnd(15)}${detail}`, ...fixes)
    }
    if (statuses.has('failed'))
      throw new Error('A cache will not work here until the failed checks are fixed.')
    output.notice('notice', VERDICTS[statuses.has('weaker') ? 'weaker' : 'ok'])
  },
}
