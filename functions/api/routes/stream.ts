// A job's events as they happen, over SSE.
import { stream } from 'hono/streaming'
import type { StreamingApi } from 'hono/utils/stream'
import { invalidField } from '../../../lib/contract/errors.ts'
import { isTerminal } from '../../../lib/contract/job.ts'
import { streamHeaders } from '../../../lib/contract/requests.ts'
import { follow } from '../../../lib/jobs/follow.ts'
import { eventsOf, seqOfEventId } from '../../../lib/jobs/views/stream.ts'
import { SLOT_RENEWAL_MS, type StreamSlot, StreamSlots } from '../../../lib/tenants/stream-slots.ts'
import type { Api } from '../context.ts'
import { route } from '../route.ts'

const HEADERS = { 'Content-Type': 'text/event-stream; charset=utf-8', 'X-Accel-Buffering': 'no' }

async function relay(api: Api, output: StreamingApi, slot: StreamSlot, id: string, lastId: number): Promise<void> {
  const { log, settings, options, logger, metrics } = api
  const stop = new AbortController()
  const end = () => stop.abort()
  const note = (error: unknown) => logger.warn('an event stream was disturbed', { job_id: id, error })
  output.onAbort(() => end())
  options.closing?.addEventListener('abort', end)
  const timers = [
    // A Lambda is not told that its client has gone, so every stream has a deadline. Clients reconnect.
    setTimeout(() => {
      end()
      // A client that has stopped reading would hold the write it is stuck in for ever.
      timers.push(setTimeout(() => output.abort(), 5000))
    }, settings.streamSeconds * 1000),
    setInterval(() => output.write(':\n\n'), settings.heartbeatSeconds * 1000),
    setInterval(() => slot.renew().catch(note), SLOT_RENEWAL_MS),
  ]
  metrics.streams.inc()
  try {
    // API Gateway sends the headers with the first write.
    await output.write(':\nretry: 1000\n\n')
    const seq = Math.max(seqOfEventId(lastId) - 1, 0)
    for await (const entry of follow(log, options.watcher, { id, seq, signal: stop.signal })) {
      const unseen = eventsOf(entry).filter((event) => event.id > lastId)
      const text = unseen.map(
        (event) => `id: ${event.id}\nevent: ${event.event}\ndata: ${JSON.stringify(event.data)}\n\n`,
      )
      if (text.length > 0) await output.write(text.join(''))
    }
  } catch (error) {
    // An `error` event would say that the job failed. Closing makes the client reconnect.
    note(error)
  } finally {
    metrics.streams.dec()
    for (const timer of timers) clearTimeout(timer)
    options.closing?.removeEventListener('abort', end)
    await slot.release().catch(note)
  }
}

export const streamRoute = route({
  method: 'GET',
  path: '/v1/jobs/{id}/progress/stream',
  operationId: 'streamProgress',
  summary: "A job's events, from its first or from after Last-Event-ID",
  access: 'tenant',
  headers: streamHeaders,
  responses: {
    200: { description: 'progress, log, artifact, preview and error events.', mediaType: 'text/event-stream' },
    204: { description: 'The job has ended and the client has seen its last event.' },
  },
  async handle({ api, c, caller, param, headers }) {
    const tail = await api.jobs.tail(caller.tenant, param)
    const lastId = Number(headers['Last-Event-ID'] ?? 0)
    if (isTerminal(tail.state.status) && eventsOf(tail).every(({ id }) => id <= lastId)) return c.body(null, 204)
    if (seqOfEventId(lastId) > tail.seq)
      throw invalidField('Last-Event-ID', 'must be the id of an event of this stream')
    // Hono answers HEAD with this handler too, and would never read the stream.
    if (c.req.method === 'HEAD') return c.body(null, 200, HEADERS)
    const slot = await new StreamSlots(api.table, api.settings.maxStreams, api.clock).take(caller.tenant)
    for (const [name, value] of Object.entries(HEADERS)) c.header(name, value)
    return stream(c, (output) => relay(api, output, slot, tail.state.id, lastId))
  },
})
