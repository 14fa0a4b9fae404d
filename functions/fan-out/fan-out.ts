// What follows from a job's change of status: a worker is woken, and whatever its writer left undone is finished.
import type { DynamoDBBatchResponse, DynamoDBRecord } from 'aws-lambda'
import type { LogEntry } from '../../lib/contract/job.ts'
import { LOG_PARTITION_PREFIX } from '../../lib/jobs/log.ts'
import type { Services } from '../../lib/runtime/services.ts'
import type { Scaler } from '../../lib/scaling/scaler.ts'

const phaseOf = (entry: LogEntry | undefined): string => `${entry?.state.status} ${entry?.state.attempt}`

/** Records come late, twice and out of order, so they only say which log to look at. */
async function catchUp({ log, reconciler }: Services, id: string): Promise<void> {
  let tail = await log.tail(id)
  while (tail) {
    await reconciler.reconcile(tail)
    // If the job moved on meanwhile, that may have overwritten its newer phase in the ledger.
    const latest = await log.tail(id)
    tail = phaseOf(latest) === phaseOf(tail) ? undefined : latest
  }
}

export async function fanOut(
  services: Services,
  scaler: Pick<Scaler, 'wake'>,
  records: DynamoDBRecord[],
): Promise<DynamoDBBatchResponse> {
  const { logger } = services
  const ofLogs = records.filter(({ dynamodb }) => dynamodb?.Keys?.pk?.S?.startsWith(LOG_PARTITION_PREFIX))
  const byJob = Map.groupBy(ofLogs, ({ dynamodb }) => dynamodb?.Keys?.pk?.S?.slice(LOG_PARTITION_PREFIX.length) ?? '')
  const batchItemFailures: DynamoDBBatchResponse['batchItemFailures'] = []
  await Promise.all([
    // The sweep scales within a minute, so trouble with ECS need not hold up the stream.
    scaler.wake().catch((error) => logger.warn('could not wake a worker', { error })),
    ...[...byJob].map(([id, [first]]) =>
      catchUp(services, id).catch((error) => {
        logger.warn('could not reconcile a job', { job_id: id, error })
        batchItemFailures.push({ itemIdentifier: first?.dynamodb?.SequenceNumber ?? '' })
      }),
    ),
  ])
  return { batchItemFailures }
}
