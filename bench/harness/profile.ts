import { writeFileSync } from 'node:fs'
import { Session } from 'node:inspector/promises'

const session = new Session()

export async function startProfile(): Promise<void> {
  session.connect()
  await session.post('Profiler.enable')
  await session.post('Profiler.setSamplingInterval', { interval: 250 })
  await session.post('Profiler.start')
}

export async function stopProfile(file: string): Promise<void> {
  const { profile } = await session.post('Profiler.stop')
  session.disconnect()
  writeFileSync(file, JSON.stringify(profile))

  const samples = new Map<string, number>()
  for (const { callFrame, hitCount = 0 } of profile.nodes) {
    const place =
      callFrame.url && `${callFrame.url.split('/').slice(-2).join('/')}:${callFrame.lineNumber + 1}`
    const name = `${callFrame.functionName || '(anonymous)'} ${place}`
    samples.set(name, (samples.get(name) ?? 0) + hitCount)
  }
  const total = [...samples.values()].reduce((sum, count) => sum + count, 0)
  console.error(`Self time, from ${file}:`)
  for (const [name, count] of [...samples].sort((a, b) => b[1] - a[1]).slice(0, 40)) {
    console.error(`${((100 * count) / total).toFixed(1).padStart(6)}%  ${name}`)
  }
}
