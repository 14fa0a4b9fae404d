// A caller of the API, over real HTTP.
import { EventSource } from 'eventsource'
import sharp from 'sharp'

const EVENT_TYPES = ['progress', 'log', 'artifact', 'preview', 'error']

export const isEnd = ({ event, data }) => event === 'progress' && data.progress === 1
export const isLog = (code) => (event) => event.event === 'log' && event.data.code === code
export const pixelsOf = (file) => sharp(file).removeAlpha().raw().toBuffer()

export class Client {
  url
  headers

  constructor(url, key?) {
    this.url = url
    this.headers = key ? { authorization: `Bearer ${key}` } : {}
  }

  /** A body that is an object goes as JSON; text and bytes go as they are. */
  async call(method, path, body?, headers = {}) {
    const raw = body === undefined || typeof body === 'string' || body instanceof Uint8Array
    const response = await fetch(this.url + path, {
      method,
      body: raw ? body : JSON.stringify(body),
      headers: { ...this.headers, ...headers },
    })
    const text = await response.text()
    const isJson = text !== '' && response.headers.get('content-type')?.startsWith('application/json')
    return { status: response.status, headers: response.headers, text, body: isJson ? JSON.parse(text) : undefined }
  }

  async get(path) {
    const { status, body, text } = await this.call('GET', path)
    if (status !== 200) throw new Error(`GET ${path}: ${status} ${text}`)
    return body
  }

  async submit(request, headers = {}) {
    const { status, body, text } = await this.call('POST', '/v1/jobs', request, headers)
    if (status !== 202) throw new Error(`POST /v1/jobs: ${status} ${text}`)
    return body.job
  }

  /** A job's events through a real EventSource, up to the first that `until` accepts. */
  events(id, until = isEnd) {
    const source = new EventSource(`${this.url}/v1/jobs/${id}/progress/stream`, {
      fetch: (url, init) => fetch(url, { ...init, headers: { ...init.headers, ...this.headers } }),
    })
    const { promise, resolve, reject } = Promise.withResolvers()
    const events = []
    for (const event of EVENT_TYPES) {
      source.addEventListener(event, (message) => {
        if (message.data === undefined) {
          if (source.readyState === source.CLOSED)
            reject(new Error(`the stream ended after ${JSON.stringify(events.slice(-3))}`))
          return
        }
        events.push({ id: Number(message.lastEventId), event, data: JSON.parse(message.data), at: performance.now() })
        if (!until(events.at(-1))) return
        source.close()
        resolve([...events])
      })
    }
    return promise
  }

  async finish(id) {
    await this.events(id)
    return this.get(`/v1/jobs/${id}`)
  }

  async images(id) {
    const { artifacts } = await this.get(`/v1/jobs/${id}/artifacts`)
    return Promise.all(artifacts.map(async ({ url }) => Buffer.from(await (await fetch(url)).arrayBuffer())))
  }

  async logs(id, query = '') {
    const { text } = await this.call('GET', `/v1/jobs/${id}/logs${query}`)
    return text
      .split('\n')
      .filter(Boolean)
      .map((line) => JSON.parse(line))
  }

  async generate(request) {
    const job = await this.finish((await this.submit(request)).id)
    if (job.status !== 'succeeded') throw new Error(`the job is ${job.status}: ${JSON.stringify(job.error)}`)
    return { job, images: await this.images(job.id) }
  }
}
