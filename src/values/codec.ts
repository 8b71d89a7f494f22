import { deflateRawSync, inflateRawSync } from 'node:zlib'
import { FreshloaderError, quote } from '../errors.js'
import type { ClassRegistry } from './classes.js'
import type { Tree } from './flatten.js'
import { UnknownClass } from './revive.js'
import { sizeOf } from './size.js'
import { hold } from './template.js'

/**
 * Turns data into what a store keeps. A codec sees only what JSON can hold (dates, classes and the like are
 * already spelt out), so every codec gives the same values.
 */
export interface Codec {
  /** Written into each entry: 1 to 32 letters, digits or hyphens. */
  readonly name: string
  /** A throw fails the read of that ID. */
  encode(data: unknown): string | Uint8Array
  /** Returns new, unfrozen objects. A throw makes the entry a reported miss. */
  decode(bytes: Buffer): unknown
}

const json: Codec = {
  name: 'json',
  encode: (data) => JSON.stringify(data),
  decode: (bytes) => JSON.parse(bytes.toString()),
}

const DEFLATE = '+deflate'
const LONGEST_LABEL = 32 + DEFLATE.length
const MAX_INFLATED_BYTES = 512 * 1024 * 1024
const SPACE = 0x20
const JSON_PREFIX = Buffer.from('json ').readUIntBE(0, 5)

/** Writes and reads payloads of the form `<codec>[+deflate] <bytes>`. */
export class Payloads {
  private readonly writer: Codec
  private readonly readers: Map<string, Codec>

  constructor(
    codecs: readonly Codec[],
    private readonly compressAbove: number,
    private readonly classes: ClassRegistry,
  ) {
    this.writer = codecs[0] ?? json
    this.readers = new Map([json, ...codecs].map((codec) => [codec.name, codec]))
  }

  /** `missingIdTypes` is written as that many spaces after the JSON, which readers that do not know of it ignore. */
  encode(tree: Tree, missingIdTypes: number): string | Buffer {
    if (missingIdTypes > 0) return `json ${json.encode(tree)}${' '.repeat(missingIdTypes)}`
    const { name } = this.writer
    const body = this.writer.encode(tree)
    if (this.compressAbove !== Infinity && Buffer.byteLength(body) > this.compressAbove) {
      return Buffer.concat([Buffer.from(`${name}${DEFLATE} `), deflateRawSync(body, { level: 1 })])
    }
    return typeof body === 'string' ? `${name} ${body}` : Buffer.concat([Buffer.from(`${name} `), body])
  }

  /** The size is measured only if the value is bound for memory. Throws CORRUPT_ENTRY. */
  decode(
    payload: Buffer,
    loader: { name: string; usesMemory: boolean; copy: boolean },
  ): { value: unknown; bytes: number; missingIdTypes: number } {
    try {
      const tree = this.parse(payload)
      const held = hold(tree, loader.usesMemory ? sizeOf(tree) : 0, this.classes, loader.copy)
      if (held.real === undefined) throw new Error('it is empty')
      let missingIdTypes = 0
      if (payload.at(-1) === SPACE && isJson(payload))
        while (payload.at(-1 - missingIdTypes) === SPACE) missingIdTypes++
      return { value: held.value, bytes: held.bytes, missingIdTypes }
    } catch (thrown) {
      // Parsers quote their input, so their errors are neither repeated nor attached.
      const known = thrown instanceof UnknownCodec || thrown instanceof UnknownClass
      throw new FreshloaderError(
        'CORRUPT_ENTRY',
        `A stored entry was treated as a miss, because ${known ? thrown.message : 'it is malformed'}. ` +
          'If this goes on, give all servers the same "codec" and "classes" options.',
        { loader: loader.name },
      )
    }
  }

  /** Returns the tree of a payload. Throws if it is malformed. */
  parse(payload: Buffer): unknown {
    if (isJson(payload)) return JSON.parse(payload.toString('utf8', 5))
    const end = payload.indexOf(SPACE)
    if (end < 1 || end > LONGEST_LABEL) throw new Error('it has no label')
    const label = payload.toString('latin1', 0, end)
    const deflated = label.endsWith(DEFLATE)
    const name = deflated ? label.slice(0, -DEFLATE.length) : label
    const codec = this.readers.get(name)
    if (!codec) throw new UnknownCodec(`its codec ${quote(name)} is not configured`)
    const body = payload.subarray(end + 1)
    return codec.decode(deflated ? inflateRawSync(body, { maxOutputLength: MAX_INFLATED_BYTES }) : body)
  }
}

/** The usual label is read as a number, which saves a string and a slice for each entry. */
function isJson(payload: Buffer): boolean {
  return payload.length > 5 && payload.readUIntBE(0, 5) === JSON_PREFIX
}

class UnknownCodec extends Error {}
