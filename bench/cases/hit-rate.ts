import { basename } from 'node:path'
import type { Case, Verdict } from '../harness/case.js'
import { withCleanUp } from '../harness/interleave.js'
import { type Remote, startWorker } from '../harness/worker.js'
import { number } from '../report/format.js'
import type * as HitRate from '../workers/hit-rate.js'

const SIZES = [500, 2000, 8000]
const SCANNED_SIZE = 2000

const CREDITED = /^(orm-busy|web07)$/
const CREDIT =
  'The traces are copyright headissue GmbH, Jens Wilke, under CC BY 4.0, and are published with the Caffeine simulator.'
const NO_TRACES = 'No trace was given, so only the scan ran. Pass `--trace <file>` for each.'

const percent = (share: number): string => `${number(100 * share, 1)}%`
const points = (gain: number): string => `${gain < 0 ? '' : '+'}${number(gain, 2)}`
const nameOf = (path: string): string => basename(path).replace(/(\.trace)?(\.bin)?(\.xz)?$/, '')

export const hitRate: Case = {
  title: 'Hit rate',
  contenders: [],
  run: ({ traces, quick }) =>
    withCleanUp(async (defer) => {
      const open = async (policy: HitRate.Policy): Promise<Remote<HitRate.Api>> => {
        const worker = await startWorker<typeof HitRate>('hit-rate', { policy })
        defer(worker.stop)
        return worker.api
      }
      const limit = quick ? 20_000 : Infinity
      const replay = async (
        path: string,
        size: number,
      ): Promise<{ size: number; gain: number; row: string[] }> => {
        const { accesses, hitRate: ours } = await (await open('freshloader')).trace(path, size, limit)
        const { hitRate: lru } = await (await open('lru')).trace(path, size, limit)
        const gain = 100 * (ours - lru)
        return {
          size,
          gain,
          row: [nameOf(path), number(accesses), number(size), percent(ours), percent(lru), points(gain)],
        }
      }
      // Nothing is timed, so the sizes may run side by side.
      const gains: Awaited<ReturnType<typeof replay>>[] = []
      for (const path of traces) gains.push(...(await Promise.all(SIZES.map((size) => replay(path, size)))))
      const rows = gains.map(({ row }) => row)
      const above = (least: number, target: string, among: typeof gains): Verdict[] => {
        const worst = Math.min(...among.map(({ gain }) => gain))
        return among.length === 0
          ? []
          : [{ target, measured: `${points(worst)} points at least`, met: worst >= least }]
      }

      const kept = await (await open('freshloader')).scan(SCANNED_SIZE)
      const keptByLru = await (await open('lru')).scan(SCANNED_SIZE)
      return {
        tables: [
          { head: ['Trace', 'Accesses', 'Entries', 'freshloader', 'Plain LRU', 'Points gained'], rows },
        ],
        verdicts: [
          ...above(0, 'Never below plain LRU', gains),
          ...above(
            2,
            '2 points above it at 500 entries',
            gains.filter(({ size }) => size === 500),
          ),
          {
            target: 'A one-off scan does not flush hot entries (95% stay)',
            measured: `${percent(kept)} stay; with plain LRU, ${percent(keptByLru)}`,
            met: kept >= 0.95,
          },
        ],
        notes: [
          `Each access is a request of its own. The scan reads ${number(10 * SCANNED_SIZE)} new IDs through a cache of ` +
            `${number(SCANNED_SIZE)} entries, in which ${number(SCANNED_SIZE / 2)} have been read three times.`,
          ...(traces.length === 0 ? [NO_TRACES] : []),
          ...(traces.some((path) => CREDITED.test(nameOf(path))) ? [CREDIT] : []),
        ],
      }
    }),
}
