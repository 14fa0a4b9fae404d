// Lets a request through to a route, or not: credentials, then the rate limit, then the role.
import { ServiceError } from '../../lib/contract/errors.ts'
import { authenticate } from '../../lib/tenants/authenticate.ts'
import { type Caller, OPEN_CALLER } from '../../lib/tenants/caller.ts'
import { OidcIssuer } from '../../lib/tenants/oidc.ts'
import { countRequest } from '../../lib/tenants/rate-limit.ts'
import type { Api, ApiContext } from './context.ts'
import type { GuardedRoute } from './route.ts'

async function limitRate({ table, settings, clock }: Api, c: ApiContext, tenant: string): Promise<void> {
  const limit = settings.requestsPerMinute
  if (limit === 0) return
  const now = clock()
  const { allowed, remaining, resetsAt } = await countRequest(table, tenant, limit, now)
  c.header('X-RateLimit-Limit', String(limit))
  c.header('X-RateLimit-Remaining', String(remaining))
  c.header('X-RateLimit-Reset', String(resetsAt / 1000))
  if (!allowed) {
    const retryAfterSeconds = Math.ceil((resetsAt - now) / 1000)
    throw new ServiceError(
      'rate_limited',
      `at most ${limit} requests a minute are allowed`,
      { limit },
      { retryAfterSeconds },
    )
  }
}

export function createGuard(api: Api): (c: ApiContext, route: GuardedRoute) => Promise<Caller> {
  const { keys, tokens, settings, clock, options } = api
  const oidc = settings.oidcIssuer ? new OidcIssuer(settings.oidcIssuer, settings, clock) : undefined
  return async (c, { access }) => {
    const credentials = {
      authorization: c.req.header('Authorization'),
      apiKey: c.req.header('X-API-Key'),
      queryToken: c.req.query('token'),
    }
    const caller = options.open ? OPEN_CALLER : await authenticate({ keys, tokens, oidc }, credentials)
    c.set('caller', caller)
    await limitRate(api, c, caller.tenant)
    if (access === 'admin' && caller.role !== 'admin') throw new ServiceError('forbidden', 'this needs the admin role')
    if (access === 'key' && caller.via !== 'key' && caller.role !== 'admin')
      throw new ServiceError('forbidden', 'this needs an API key, not a token')
    return caller
  }
}
