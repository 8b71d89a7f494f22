import { createCache } from '../cache/create-cache.js'
import type { Targets } from '../definition/loader-types.js'
import { messageOf } from '../errors.js'
import { TargetParser } from '../invalidation/targets.js'
import { type Flags, parseId, UsageError } from './arguments.js'
import type { Command, Session } from './command.js'
import { word } from './output.js'

export const invalidate: Command = {
  options: ['composite', 'all', 'tag', 'everything'],

  async run(operands, flags, session) {
    const { targets, summary } = targetsOf(operands, flags)
    const { namespace, output } = session
    try {
      await deliver(targets, session)
    } catch (thrown) {
      output.result({ delivered: false, namespace })
      throw new Error(`The invalidation is undelivered; run the command again. ${messageOf(thrown)}`)
    }
    output.result(
      { delivered: true, namespace },
      `Invalidated ${summary} in the namespace ${word(namespace)}.`,
    )
  },
}

/** No targets stand for the whole namespace. */
async function deliver(
  targets: Targets | undefined,
  { namespace, timeout, connect }: Session,
): Promise<void> {
  let cause: unknown
  const cache = createCache({
    namespace,
    store: await connect(),
    storeTimeout: timeout,
    // It cannot know whether the servers use permits, so it also waits out a list that may have been lost.
    catchUp: 'push',
    onError: (error) => {
      cause ??= error.cause
    },
  })
  await (targets ? cache.invalidate(targets) : cache.clear())
  // Closing tries once more, so it has the last word.
  const { delivered } = await cache.close()
  if (!delivered) throw new Error(`Redis failed: ${messageOf(cause)}`)
}

/** A wide invalidation needs its own option, so that an empty shell variable cannot cause one. */
function targetsOf(operands: readonly string[], flags: Flags): { targets?: Targets; summary: string } {
  const [loader, ...ids] = operands
  const { all, tag: tags, everything } = flags
  const forms = [ids.length > 0, all, tags, everything].filter(Boolean)
  if (forms.length !== 1 || (loader === undefined) !== Boolean(tags || everything)) {
    throw new UsageError('Give one of: <loader> <id>..., <loader> --all, --tag <tag>, --everything.')
  }
  if (tags) return checked({ $tags: tags }, counted(tags.length, 'tag'))
  if (loader === undefined) return { summary: 'everything' }
  if (all) return checked({ $all: loader }, `every ID of ${word(loader)}`)
  if (loader.startsWith('$')) throw new UsageError('The name of a loader does not start with "$".')
  const targets = { [loader]: ids.map((id) => parseId(id, flags)) }
  return checked(targets, `${counted(ids.length, 'ID')} of ${word(loader)}`)
}

function checked(targets: Targets, summary: string): { targets: Targets; summary: string } {
  const { error } = new TargetParser(undefined).parse(targets)
  if (error) throw new UsageError(messageOf(error))
  return { targets, summary }
}

function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`
}
