import { escapeText, unescapeText } from './keys.js'

// A subject is one thing that can be invalidated, as text: `user:1` (an ID), `user` (a whole loader),
// `#:sale` (a tag), `#` (all tags) or `*` (the namespace). Names are escaped, so the forms cannot collide.

export const EVERYTHING = '*'

/** Tags are the IDs of a loader that no name can spell. */
export const TAGS = '#'

export function loaderSubject(name: string): string {
  return escapeText(name)
}

export function idSubject(loader: string, key: string): string {
  return `${loader}:${key}`
}

/** True of a subject that covers more than one ID. */
export function isWide(subject: string): boolean {
  return !subject.includes(':')
}

/** The whole-loader subject that covers this one. */
export function widen(subject: string): string {
  const colon = subject.indexOf(':')
  return colon < 0 ? subject : subject.slice(0, colon)
}

/** The ID's key in a subject that is not wide. */
export function keyIn(subject: string): string {
  return subject.slice(subject.indexOf(':') + 1)
}

/** The name of the loader that a subject concerns, `$tags` for tags, or `*` for the namespace. */
export function loaderNameIn(subject: string): string {
  const loader = widen(subject)
  return loader === TAGS ? '$tags' : unescapeText(loader)
}

/** False of text that no version of the library writes. */
export function isSubject(text: string): boolean {
  return /^(\*|(#|[\w.@%-]+)(:~?[\w.@%-]*)?)$/.test(text)
}
