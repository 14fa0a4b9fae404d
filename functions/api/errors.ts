// The error envelope. Only a ServiceError's own words reach the caller.
import { isAwsError } from '../../lib/aws/clients.ts'
import { ServiceError } from '../../lib/contract/errors.ts'
import type { Logger } from '../../lib/runtime/logger.ts'
import type { ApiContext } from './context.ts'
import { json } from './route.ts'

export function toServiceError(error: unknown): ServiceError {
  if (error instanceof ServiceError) return error
  return isAwsError(error)
    ? new ServiceError(
        'infra_unavailable',
        'storage or the queue is not answering: try again',
        {},
        { retryAfterSeconds: 2 },
      )
    : new ServiceError('internal', 'the service failed; its log has the cause under this correlation_id')
}

export function envelopeOf({ code, message, details }: ServiceError, correlationId: string): object {
  return { code, message, details, correlation_id: correlationId }
}

export function answerError(c: ApiContext, logger: Logger, thrown: unknown): Response {
  const error = toServiceError(thrown)
  const { requestId, correlationId } = c.var
  if (error.status >= 500) {
    logger.error('request failed', {
      request_id: requestId,
      correlation_id: correlationId,
      error: thrown,
      cause: error.cause,
    })
  }
  if (error.retryAfterSeconds !== undefined) c.header('Retry-After', String(error.retryAfterSeconds))
  if (error.status === 401) c.header('WWW-Authenticate', 'Bearer')
  return json(c, envelopeOf(error, correlationId), error.status)
}
