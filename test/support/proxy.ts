import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'

/** A TCP proxy on loopback in front of one of our servers, to break the link of a single client. */
export class TcpProxy {
  port = 0
  /** How often the client began to send after the server had spoken. */
  roundTrips = 0
  private state: 'open' | 'held' | 'cut' = 'open'
  private held: (() => void)[] = []
  private readonly sockets = new Set<Socket>()
  private readonly server = createServer((client) => this.accept(client))

  constructor(private readonly target: number) {}

  /** How many chunks `hold` is keeping back. */
  get heldCount(): number {
    return this.held.length
  }

  async start(): Promise<this> {
    await once(this.server.listen(0, '127.0.0.1'), 'listening')
    this.port = (this.server.address() as AddressInfo).port
    return this
  }

  /** Keeps connections open, and passes nothing on until `restore`. */
  hold(): void {
    this.state = 'held'
  }

  /** Drops connections with whatever was held, and refuses new ones until `restore`. */
  cut(): void {
    this.state = 'cut'
    this.held = []
    for (const socket of this.sockets) socket.destroy()
  }

  restore(): void {
    this.state = 'open'
    for (const pass of this.held.splice(0)) pass()
  }

  async stop(): Promise<void> {
    this.cut()
    await new Promise((resolve) => this.server.close(resolve))
  }

  private accept(client: Socket): void {
    if (this.state === 'cut') {
      client.destroy()
      return
    }
    const server = connect(this.target, '127.0.0.1')
    let lastSpeaker = server
    const relay = (from: Socket, to: Socket): void => {
      this.sockets.add(from.setNoDelay())
      from.on('error', () => {})
      from.on('close', () => {
        this.sockets.delete(from)
        to.destroy()
      })
      from.on('data', (data) => {
        if (from === client && lastSpeaker === server) this.roundTrips++
        lastSpeaker = from
        if (this.state === 'held') this.held.push(() => to.write(data))
        else to.write(data)
      })
    }
    relay(client, server)
    relay(server, client)
  }
}

export const startProxy = (target: number): Promise<TcpProxy> => new TcpProxy(target).start()
