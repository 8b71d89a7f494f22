import { setTimeout as delay } from 'node:timers/promises'
import { messageOf } from '../errors.js'
import { escapeText } from '../ids/keys.js'
import type { LogPage } from '../store/store.js'
import { UsageError } from './arguments.js'
import type { Command } from './command.js'
import { formatTarget, type Output, targetOf, word } from './output.js'

const POLL_MS = 200

export const tail: Command = {
  options: [],

  async run(operands, _flags, { namespace, output, signal, connect }) {
    if (operands.length > 0) throw new UsageError('tail takes no loader or ID. To filter it, use grep or jq.')
    const store = await connect()
    let { cursor } = await store.catchUp(escapeText(namespace), undefined)
    output.notice('notice', `Following the log of ${word(namespace)}. Ctrl-C stops.`)

    let isDown = false
    while (!signal.aborted) {
      try {
        const page = await store.catchUp(escapeText(namespace), cursor)
        if (isDown) output.notice('notice', 'Redis is back.')
        isDown = false
        cursor = page.cursor
        print(page, output)
        if (page.status === 'partial') continue
      } catch (thrown) {
        if (!isDown) output.notice('error', `Cannot read the log, and will keep trying: ${messageOf(thrown)}`)
        isDown = true
      }
      await delay(POLL_MS)
    }
  },
}

function print({ status, records }: LogPage, output: Output): void {
  const time = new Date().toISOString()
  if (status === 'gap') {
    const text = 'gap: the namespace was cleared, or records were lost; servers drop their memory'
    output.result({ time, type: 'gap' }, `${time} ${text}`)
  }
  for (const record of records) {
    if (!record) {
      output.result({ time, type: 'unreadable' }, `${time} unreadable record; servers drop their memory`)
      continue
    }
    const { origin } = record
    for (const target of record.subjects.map(targetOf)) {
      output.result(
        { time, type: 'invalidate', origin, ...target },
        `${time} ${word(origin)} ${formatTarget(target)}`,
      )
    }
  }
}
