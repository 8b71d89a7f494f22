import { unescapeText } from '../ids/keys.js'
import { EVERYTHING, isWide, keyIn, loaderNameIn, TAGS, widen } from '../ids/subjects.js'

/** What the command uses of its process. */
export interface Terminal {
  readonly env: Readonly<Record<string, string | undefined>>
  stdout(text: string): void
  stderr(text: string): void
  /** Ends `tail`. */
  readonly signal: AbortSignal
}

/** The only way to the terminal. IDs come from clients, so nothing that could steer it gets through. */
export class Output {
  isJson = false
  private readonly secrets: string[] = []

  constructor(private readonly terminal: Terminal) {}

  hide(secret: string | undefined): void {
    if (secret) this.secrets.push(secret)
  }

  result(json: object, ...lines: string[]): void {
    for (const line of this.isJson ? [JSON.stringify(json)] : lines)
      this.terminal.stdout(`${printable(line)}\n`)
  }

  /** Messages may repeat the command line or a reply of Redis, and either can hold a password. */
  notice(kind: 'error' | 'notice', message: string): void {
    let text = message.replace(/(rediss?:\/\/).*@/gis, '$1***@')
    for (const secret of this.secrets) text = text.replaceAll(secret, '***')
    const line = this.isJson ? JSON.stringify({ [kind]: text }) : `freshloader: ${text}`
    this.terminal.stderr(`${printable(line)}\n`)
  }
}

/** JSON's own escapes, so that a line of JSON keeps its meaning. */
function printable(line: string): string {
  return line.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (character) =>
    character
      .split('')
      .map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
      .join(''),
  )
}

/** A subject, in the terms of the options of `invalidate`. */
export type Target =
  | { everything: true }
  | { tag: string }
  | { loader: string; all: true }
  | { loader: string; id: string; composite?: true }

export function targetOf(subject: string): Target {
  if (subject === EVERYTHING) return { everything: true }
  const loader = loaderNameIn(subject)
  if (isWide(subject)) return { loader, all: true }
  const key = keyIn(subject)
  if (widen(subject) === TAGS) return { tag: unescapeText(key) }
  if (key.startsWith('~')) return { loader, id: unescapeText(key.slice(1)), composite: true }
  return { loader, id: unescapeText(key) }
}

export function formatTarget(target: Target): string {
  if ('everything' in target) return '--everything'
  if ('tag' in target) return `--tag ${word(target.tag)}`
  if ('all' in target) return `${word(target.loader)} --all`
  return `${word(target.loader)} ${target.composite ? `--composite ${target.id}` : word(target.id)}`
}

export function word(text: string): string {
  return /^\w[\w.@-]*$/.test(text) ? text : JSON.stringify(text)
}
