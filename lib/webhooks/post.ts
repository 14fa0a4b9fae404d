// One signed request to a webhook receiver, as Standard Webhooks describes it.
import { createHmac } from 'node:crypto'
import { request as httpRequest, type RequestOptions } from 'node:http'
import { request as httpsRequest } from 'node:https'
import { VERSION } from '../runtime/version.ts'
import { SECRET_PREFIX } from './secrets.ts'
import type { TargetPolicy } from './targets.ts'

export interface WebhookRequest {
  url: string
  id: string
  body: string
  /** One signature is sent for each. */
  secrets: string[]
  now: number
  signal: AbortSignal
}

function signedHeaders({ id, body, secrets, now }: WebhookRequest): Record<string, string> {
  const timestamp = String(Math.floor(now / 1000))
  const signatures = secrets.map((secret) => {
    const key = Buffer.from(secret.slice(SECRET_PREFIX.length), 'base64')
    return `v1,${createHmac('sha256', key).update(`${id}.${timestamp}.${body}`).digest('base64')}`
  })
  return { 'webhook-id': id, 'webhook-timestamp': timestamp, 'webhook-signature': signatures.join(' ') }
}

/** The status of the answer. A redirect is an answer like any other, and is never followed. */
export function postWebhook(targets: TargetPolicy, webhook: WebhookRequest): Promise<number> {
  return new Promise((resolve, reject) => {
    const url = targets.checkUrl(webhook.url)
    const options: RequestOptions = {
      method: 'POST',
      headers: {
        'content-type': 'application/json',
        'user-agent': `dream-forge/${VERSION}`,
        ...signedHeaders(webhook),
      },
      signal: webhook.signal,
      agent: false,
      lookup: (_hostname, { all }, done) => {
        targets.addressesOf(url).then(
          (addresses) => (all ? done(null, addresses) : done(null, addresses[0]?.address ?? '', addresses[0]?.family)),
          (error) => done(error, []),
        )
      },
    }
    const request = (url.protocol === 'https:' ? httpsRequest : httpRequest)(url, options, (response) => {
      resolve(response.statusCode ?? 0)
      response.destroy()
    })
    request.on('error', reject).end(webhook.body)
  })
}
