import { messageOf } from '../errors.js'
import { canonical, escapeText, idKey, NO_ARGS, variantKey } from '../ids/keys.js'
import { isWide, loaderSubject } from '../ids/subjects.js'
import type { StoredEntry, StoreRead } from '../store/store.js'
import { ClassRegistry } from '../values/classes.js'
import { Payloads } from '../values/codec.js'
import { type Flags, parseId, parseJson, parseObject, UsageError } from './arguments.js'
import type { Command } from './command.js'
import { formatTarget, type Output, targetOf } from './output.js'

const IF_ABSENT =
  "If you expected an entry, check --namespace, --key-prefix and the loader's name. Spell the ID as the fetch gets " +
  'it, or as cacheKeyFn returns it. A variant needs all of its --args, --scope and --loader-version.'

export const inspect: Command = {
  options: ['composite', 'args', 'scope', 'scope-json', 'loader-version', 'value'],

  async run(operands, flags, { namespace, output, connect }) {
    const read = readOf(operands, flags)
    const store = await connect()
    const { cursor } = await store.catchUp(escapeText(namespace), undefined)
    // A read without a claim takes no stamp and no lease.
    const [slots] = await store.read(escapeText(namespace), cursor, [read])
    const entry = slots?.[0]?.entry
    if (entry) return print(entry, flags.value === true, output)
    output.result({ status: 'absent' }, 'status      absent')
    if (!output.isJson) output.notice('notice', IF_ABSENT)
  },
}

function readOf(operands: readonly string[], flags: Flags): StoreRead {
  const [loader, id] = operands
  if (!loader || id === undefined || operands.length > 2) throw new UsageError('Give one loader and one ID.')
  const { args, scope: scopeText, 'scope-json': scopeJson } = flags
  if (scopeText !== undefined && scopeJson !== undefined) {
    throw new UsageError('Give --scope or --scope-json, not both.')
  }
  try {
    const scope = scopeJson === undefined ? scopeText : parseJson(scopeJson, '--scope-json')
    return {
      loader: loaderSubject(loader),
      ids: [idKey(parseId(id, flags), loader)],
      variant: variantKey(
        flags['loader-version'],
        scope === undefined ? '' : canonical(scope, 'scope', loader),
        args === undefined ? NO_ARGS : canonical(parseObject(args, '--args'), 'args', loader),
      ),
    }
  } catch (thrown) {
    throw new UsageError(messageOf(thrown))
  }
}

async function print(entry: StoredEntry, showsValue: boolean, output: Output): Promise<void> {
  const value = await treeOf(entry.data)
  const content = value === undefined ? 'unreadable' : value === null ? 'missing' : 'hit'
  const status = entry.freshFor > 0 ? content : 'expired'
  const age = Math.round(entry.age)
  const freshFor = Math.round(entry.freshFor)
  const bytes = entry.data.length
  // The whole-loader subjects only repeat the loaders of the others.
  const dependencies = entry.dependencies.filter((subject) => !isWide(subject)).map(targetOf)
  const shown = showsValue && value !== undefined
  output.result(
    { status, age, freshFor, bytes, dependencies, ...(shown && { value }) },
    `status      ${status}`,
    `age         ${seconds(age)}`,
    freshFor > 0 ? `fresh for   ${seconds(freshFor)}` : `expired for ${seconds(-freshFor)}`,
    `size        ${bytes} bytes`,
    ...dependencies.map((target) => `depends on  ${formatTarget(target)}`),
    ...(shown ? [`value       ${JSON.stringify(value)}`] : []),
  )
  if (showsValue && !shown) {
    throw new Error(
      'The value is corrupt, or its codec is neither JSON nor MessagePack (which needs msgpackr).',
    )
  }
}

/** The value as stored, with its markers: the application's classes are not here to revive it. */
async function treeOf(payload: Buffer): Promise<unknown> {
  const codecs = await import('../values/msgpack.js').then(
    ({ msgpackCodec }) => [msgpackCodec()],
    () => [],
  )
  try {
    return new Payloads(codecs, Infinity, new ClassRegistry()).parse(payload)
  } catch {
    return undefined
  }
}

function seconds(ms: number): string {
  return `${(ms / 1000).toFixed(1)} s`
}
