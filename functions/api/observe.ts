// Gives each request its ids, a log line and its share of the metrics.
import { randomUUID } from 'node:crypto'
import type { MiddlewareHandler } from 'hono'
import type { Api, Env } from './context.ts'

const CLIENT_ID = /^[\x20-\x7e]{1,128}$/

export const newRequestId = (): string => `req_${randomUUID().replaceAll('-', '')}`

export function observe({ logger, metrics }: Api): MiddlewareHandler<Env> {
  return async (c, next) => {
    const started = performance.now()
    const requestId = newRequestId()
    const clientId = CLIENT_ID.exec(c.req.header('X-Client-Request-Id') ?? '')?.[0]
    c.set('requestId', requestId)
    c.set('correlationId', clientId ?? requestId)
    c.header('X-Request-Id', requestId)
    c.header('X-Client-Request-Id', clientId)
    c.header('Cache-Control', 'no-store')
    c.header('X-Content-Type-Options', 'nosniff')
    await next()

    // The route's pattern, not the URL, which may hold a token.
    const request = { method: c.req.method, route: c.var.route ?? 'unmatched', status: c.res.status }
    const ms = performance.now() - started
    metrics.requests.inc(request)
    metrics.latency.observe({ route: request.route }, ms / 1000)
    const ids = { request_id: requestId, correlation_id: c.var.correlationId, tenant: c.var.caller?.tenant }
    logger.info('request', { ...request, ms: Math.round(ms), ...ids })
  }
}
