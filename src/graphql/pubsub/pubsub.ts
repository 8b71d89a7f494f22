import { internalsOf } from '../../cache/internals.js'
import type { Cache, InvalidateOptions } from '../../cache/types.js'
import { callback, callbackOr, implementing, record } from '../../definition/check.js'
import { checkInvalidateOptions } from '../../definition/invalidate-options.js'
import type { Definitions, Targets } from '../../definition/loader-types.js'
import { quote } from '../../errors.js'
import type { RuleResult } from '../../invalidation/rules.js'
import type { Widening } from '../../invalidation/sender.js'
import { Changed } from '../mutations/changed.js'
import { LoadedRows } from '../mutations/reload/loaded-rows.js'
import { Reload } from '../mutations/reload/reload.js'
import { HeldEvents } from './held-events.js'
import { PublishOrder } from './publish-order.js'

interface Publisher {
  publish(topic: never, payload: never): unknown
}

type TopicOf<Engine extends Publisher> = Parameters<Engine['publish']>[0] & string
type PayloadOf<Engine extends Publisher> = Parameters<Engine['publish']>[1]

/** A method, so that a rule may declare the narrower payload of its own topic. */
type Rule<Defined extends Definitions, Engine extends Publisher> = {
  rule(payload: PayloadOf<Engine>, topic: string): RuleResult<Targets<Defined>>
}['rule']

type RulesFor<Defined extends Definitions, Engine extends Publisher> =
  { readonly [Topic in TopicOf<Engine>]?: Rule<Defined, Engine> } | Rule<Defined, Engine>

/** An engine that declares its topics keeps its types. Another gets those of the rules. */
type Invalidating<Engine extends Publisher, Rules> =
  string extends TopicOf<Engine>
    ? Omit<Engine, 'publish'> & {
        publish<Topic extends string>(
          topic: Topic,
          payload: Rules extends Record<Topic, (payload: infer Payload, topic: string) => unknown>
            ? Payload
            : unknown,
        ): Promise<void>
      }
    : Engine

type AnyRule = (payload: unknown, topic: string) => unknown

/**
 * Wraps a `graphql-subscriptions` engine so that `publish` invalidates, and then delivers. `rules` has a rule for
 * each topic, or is one rule for all. A rule that throws or takes over 5 seconds is reported and clears the
 * namespace; the event still goes out.
 *
 * An event that a mutation's resolver publishes also waits for that mutation's invalidation, if the resolver ends
 * within 100 ms. There `publish` resolves before the delivery, and a failure of the engine goes to `onError`.
 */
export function invalidatingPubSub<
  Defined extends Definitions,
  Engine extends Publisher,
  Rules extends RulesFor<NoInfer<Defined>, NoInfer<Engine>>,
>(
  cache: Cache<Defined>,
  engine: Engine,
  rules: Rules & NoInfer<Record<Exclude<keyof Rules, TopicOf<Engine>>, never>>,
  options?: InvalidateOptions,
): Invalidating<Engine, Rules> {
  const internals = internalsOf(cache)
  implementing('a PubSub engine', ['publish'])(engine, { path: 'the engine of invalidatingPubSub' })
  const ruleFor = checkRules(rules)
  const { repeatAfter } = checkInvalidateOptions(options, { path: 'invalidatingPubSub options' })

  const invalidate = async (topic: string, payload: unknown): Promise<Widening | undefined> => {
    const rule = ruleFor(topic)
    if (!rule) return undefined
    const changes = new Changed(internals, repeatAfter)
    const what = `The rule for topic ${quote(String(topic))}`
    await changes.gather(what, async () => changes.add(await rule(payload, topic), [null], what))
    return changes.send()
  }

  const order = new PublishOrder()
  const heldEvents = HeldEvents.of(internals)
  const { loadedBy } = LoadedRows.of(internals)
  const publish = async (topic: string, payload: unknown, ...rest: unknown[]): Promise<unknown> => {
    const reload = new Reload(internals, payload, loadedBy)
    let event = payload
    const held = heldEvents.current?.add()
    const invalidating = invalidate(topic, payload)
    const deliver = (): unknown => {
      held?.pass()
      return Reflect.apply(engine.publish, engine, [topic, event, ...rest])
    }
    if (!held && !reload.isNeeded) return order.add(String(topic), invalidating, deliver)

    const invalidated = invalidating.then((widening) => Promise.all([widening?.sent, widening?.merged]))
    // A mutation or a reload may be slow, so each counts as a part of the rule: it holds back only this topic.
    const ready = Promise.all([invalidated, held?.turn]).then(async () => {
      if (reload.isNeeded) event = await reload.run()
      return undefined
    })
    const delivered = order.add(String(topic), ready, deliver)
    if (!held) return delivered
    // The delivery waits for the resolver, so the resolver must not wait for the delivery.
    delivered.catch((thrown) => internals.observers.reportThrown('The engine of invalidatingPubSub', thrown))
    await invalidated
    return undefined
  }

  return new Proxy(engine, {
    get(target, name) {
      if (name === 'publish') return publish
      const member: unknown = Reflect.get(target, name)
      return typeof member === 'function' && name !== 'constructor' ? member.bind(target) : member
    },
  }) as Invalidating<Engine, Rules>
}

function checkRules(given: unknown): (topic: string) => AnyRule | undefined {
  const path = 'the rules of invalidatingPubSub'
  const rules = callbackOr<AnyRule, Record<string, unknown>>(record)(given, { path })
  if (typeof rules === 'function') return () => rules
  const byTopic = new Map<string, AnyRule>()
  for (const [topic, rule] of Object.entries(rules)) {
    byTopic.set(topic, callback<AnyRule>()(rule, { path: `the rule for topic ${quote(topic)}` }))
  }
  return (topic) => byTopic.get(String(topic))
}
