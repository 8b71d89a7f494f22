import type { Clock } from '../../time.js'
import type { StoreCall } from '../middleware.js'
import { onProgress } from './steps.js'

const SLICES = 4
const ANSWERS_KEPT = 64

export class StoreTimeout extends Error {
  constructor(ms: number, option: string) {
    super(`no answer within ${ms} ms (${option})`)
  }
}

/**
 * Fails a call that gets no answer in time. The time is counted in slices, each ending only after sockets have
 * been polled, so a stall of our own event loop uses up one slice at most. A slice in which an earlier call was
 * answered is free: the store is working through a queue that we made. A read that the store takes in steps
 * has the whole time for each step.
 */
export function deadline(
  ms: number,
  clock: Clock,
  onLateAnswer: () => void,
  option = 'storeTimeout',
): <Result>(call: StoreCall | undefined, next: () => Promise<Result>) => Promise<Result> {
  let started = 0
  let answers = 0
  // The numbers of the calls answered last. On a cluster, answers come out of order.
  const answered = new Float64Array(ANSWERS_KEPT)

  const earlierAnswered = (number: number, since: number): boolean => {
    for (let index = Math.max(since, answers - ANSWERS_KEPT); index < answers; index++)
      if ((answered[index % ANSWERS_KEPT] as number) < number) return true
    return false
  }

  return (call, next) =>
    new Promise((resolve, reject) => {
      let number = ++started
      let state: 'waiting' | 'settled' | 'late' = 'waiting'
      let slicesLeft = SLICES
      let cancel: () => void

      const wait = (): void => {
        const before = answers
        const check = (): void => {
          if (state !== 'waiting') return
          if (earlierAnswered(number, before) || --slicesLeft > 0) wait()
          else {
            state = 'late'
            reject(new StoreTimeout(ms, option))
          }
        }
        cancel = clock.schedule(() => setImmediate(check), ms / SLICES, 'awaited')
      }
      const settle = (): void => {
        state = 'settled'
        cancel()
      }

      if (call?.method === 'read' || call?.method === 'invalidate') {
        onProgress(call.method === 'read' ? call.args[2] : call.args[1], (progress) => {
          answered[answers++ % ANSWERS_KEPT] = number
          if (progress === 'answered' && state === 'waiting') settle()
          // The next step joins the end of the queue.
          number = ++started
          slicesLeft = SLICES
        })
      }

      wait()
      next().then(
        (result) => {
          if (state === 'late') onLateAnswer()
          answered[answers++ % ANSWERS_KEPT] = number
          settle()
          resolve(result)
        },
        (error) => {
          settle()
          reject(error)
        },
      )
    })
}
