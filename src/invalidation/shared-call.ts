import { afterTurn } from '../time.js'

/** Each goes on to run a request, so thousands at once, such as the subscribers of one event, would stall the server. */
const CALLERS_PER_TURN = 200

/**
 * A call that many callers share, but only while it has not been sent: one in flight may predate a caller's write. So
 * one runs at a time, and those who come meanwhile get the next.
 */
export class SharedCall<Result> {
  running: Promise<void> | undefined
  private waiting: ((result: Result) => void)[] = []

  constructor(
    /** Runs work a moment later, so that more callers can join. */
    private readonly defer: (work: () => void) => void,
    /** Must not reject. */
    private readonly call: () => Promise<Result>,
  ) {}

  next(): Promise<Result> {
    return new Promise((resolve) => {
      if (this.waiting.push(resolve) === 1 && !this.running) this.defer(this.start)
    })
  }

  private readonly start = (): void => {
    this.running = this.run()
  }

  private async run(): Promise<void> {
    const { defer } = this
    const [first, ...others] = this.waiting
    this.waiting = []
    const result = await this.call()
    this.running = undefined
    if (this.waiting.length > 0) defer(this.start)
    // One at a time, so that each request runs as far as it can before the next starts. Interleaved, they would
    // all finish last, and their combined objects would outgrow the processor's cache.
    first?.(result)
    this.release(others, result)
  }

  private release(callers: ((result: Result) => void)[], result: Result): void {
    for (const resolve of callers.splice(0, CALLERS_PER_TURN)) this.defer(() => resolve(result))
    if (callers.length > 0) afterTurn(() => this.release(callers, result))
  }
}
