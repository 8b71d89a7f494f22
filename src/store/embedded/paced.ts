import { nextTurn } from '../../time.js'
import { MAX_CALL_SIZE } from '../store.js'

/** A call of this weight may be one part of a long job, which would hold the event loop from start to end. */
export const LARGE_CALL = MAX_CALL_SIZE / 2

/**
 * `map` for a store inside the process. `run` says what each item weighed, and the event loop gets a turn after
 * each full call's worth, and at the end of a large call. A small call never waits.
 */
export async function paced<Item, Result>(
  items: readonly Item[],
  run: (item: Item, spend: (weight: number) => void) => Result,
  onPause?: () => void,
): Promise<Result[]> {
  const results: Result[] = []
  let spent = 0
  const spend = (weight: number): void => {
    spent += weight
  }
  for (const item of items) {
    if (spent >= MAX_CALL_SIZE) {
      spent = 0
      onPause?.()
      await nextTurn()
    }
    results.push(run(item, spend))
  }
  if (spent >= LARGE_CALL) await nextTurn()
  return results
}
