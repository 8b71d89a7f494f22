import { Packr } from 'msgpackr'
import type { Codec } from './codec.js'

/** Stores entries as standard MessagePack, which is smaller than JSON for numbers. Needs the `msgpackr` package. */
export function msgpackCodec(): Codec {
  const packr = new Packr({
    useRecords: false,
    mapsAsObjects: true,
    variableMapSize: true,
    structuredClone: false,
  })
  return { name: 'msgpack', encode: (data) => packr.pack(data), decode: (bytes) => packr.unpack(bytes) }
}
