export const AT_ONCE = 4

/**
 * Sends the parts of a large batch, a few at a time, and stops at the first failure. All at once, they would
 * keep other requests' calls, and each other, waiting past the deadline.
 */
export async function inTurns<Part, Result>(
  parts: readonly Part[],
  send: (part: Part) => Promise<Result>,
): Promise<Result[]> {
  const results: Result[] = []
  let next = 0
  const work = async (): Promise<void> => {
    try {
      for (let index = next++; index < parts.length; index = next++)
        results[index] = await send(parts[index] as Part)
    } catch (thrown) {
      next = parts.length
      throw thrown
    }
  }
  await Promise.all(parts.slice(0, AT_ONCE).map(work))
  return results
}
