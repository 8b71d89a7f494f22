import { setTimeout as sleep } from 'node:timers/promises'

/** The stall is the longest gap between the ticks of a 1 ms timer, which goes on a little after the job. */
export async function timed(run: () => Promise<unknown>): Promise<{ time: number; stall: number }> {
  await sleep(50)
  const began = performance.now()
  let [last, stall] = [began, 0]
  const ticks = setInterval(() => {
    stall = Math.max(stall, performance.now() - last)
    last = performance.now()
  }, 1)
  await run()
  const time = performance.now() - began
  await sleep(100)
  clearInterval(ticks)
  return { time, stall }
}

/** Calls `work` at a fixed rate, without waiting for the calls before. Resolves with their number once all have ended. */
export async function atRate(perSecond: number, ms: number, work: () => Promise<unknown>): Promise<number> {
  const calls: Promise<unknown>[] = []
  for (const began = performance.now(); performance.now() - began < ms; await sleep(1)) {
    const due = (Math.min(performance.now() - began, ms) * perSecond) / 1000
    while (calls.length < due) calls.push(work())
  }
  await Promise.all(calls)
  return calls.length
}
