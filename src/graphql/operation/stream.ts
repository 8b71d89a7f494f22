/** Maps a stream. It is no generator, whose `return` would wait behind a pending `next` and leak the listener. */
export function mapSteps<From, To>(
  source: AsyncIterable<From>,
  map: (value: From) => To | Promise<To>,
  beforeNext?: () => void,
): AsyncIterableIterator<To> {
  const iterator = source[Symbol.asyncIterator]()
  const mapped = async (step: IteratorResult<From>): Promise<IteratorResult<To>> => {
    if (step.done) return step
    try {
      return { done: false, value: await map(step.value) }
    } catch (thrown) {
      await stream.return().catch(() => {})
      throw thrown
    }
  }
  const stream = {
    async next(): Promise<IteratorResult<To>> {
      beforeNext?.()
      return mapped(await iterator.next())
    },
    async return(): Promise<IteratorResult<To>> {
      await iterator.return?.()
      return { done: true, value: undefined }
    },
    async throw(error: unknown): Promise<IteratorResult<To>> {
      if (iterator.throw) return mapped(await iterator.throw(error))
      await stream.return()
      throw error
    },
    [Symbol.asyncIterator]: (): AsyncIterableIterator<To> => stream,
  }
  return stream
}
