import { X509Certificate } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { isIP } from 'node:net'
import { type ConnectionOptions, checkServerIdentity } from 'node:tls'
import type { Address } from './address.js'
import { UsageError } from './arguments.js'

export function readCa(path: string): string {
  try {
    const text = readFileSync(path, 'utf8')
    // Node would ignore anything else, and then blame the server's certificate.
    new X509Certificate(text)
    return text
  } catch (thrown) {
    const reason = Object(thrown).syscall ? `It cannot be read (${Object(thrown).code}).` : 'It holds none.'
    throw new UsageError(`Expected --ca to name a file of PEM certificates. ${reason}`)
  }
}

export function tlsFor({ nodes, isCluster, primary, usesTls, ca }: Address): ConnectionOptions | undefined {
  if (!usesTls) return undefined
  const hosts = nodes.map(({ host }) => host)
  return isCluster || primary !== undefined ? tlsForNodes(hosts, ca) : tlsForServer(nodes[0].host, ca)
}

/** For the one server at `host`. Node sends no server name by itself, and some hosts route by it. */
function tlsForServer(host: string, ca: string | undefined): ConnectionOptions {
  return { ca, servername: isIP(host) ? undefined : host }
}

/** Nodes often announce addresses that their certificates lack, so one for a host of the URLs is good too. */
function tlsForNodes(hosts: readonly string[], ca: string | undefined): ConnectionOptions {
  return {
    ca,
    checkServerIdentity: (node, certificate) =>
      hosts.some((host) => !checkServerIdentity(host, certificate))
        ? undefined
        : checkServerIdentity(node, certificate),
  }
}
