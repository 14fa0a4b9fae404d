// The AWS that local mode runs on: emulators over a locked data folder, and the environment that points at them.
import { randomBytes } from 'node:crypto'
import { EventEmitter } from 'node:events'
import { join } from 'node:path'
import { closeClients, createClients } from '../aws/clients.ts'
import type { LogWatcher } from '../jobs/follow.ts'
import { LOG_PARTITION_PREFIX } from '../jobs/log.ts'
import type { Environment } from '../runtime/settings.ts'
import { DataFolder } from './data-folder.ts'
import { startDynamoDb, startSqsAndS3 } from './emulators.ts'
import { provision } from './provision.ts'

export interface EmbeddedAws {
  environment: Environment
  secret: string
  watcher: LogWatcher
  stop(): Promise<void>
}

/** `shared` is told to the commands that join, beside the way to the emulators. */
export async function startEmbeddedAws(path: string, shared: Environment = {}): Promise<EmbeddedAws> {
  await using started = new AsyncDisposableStack()
  const folder = started.adopt(new DataFolder(path), (opened) => opened.close())
  const accessKeyId = `LOCAL${randomBytes(16).toString('hex')}`
  const puts = new EventEmitter().setMaxListeners(0)
  const dynamodb = started.adopt(
    await startDynamoDb(path, accessKeyId, (partition) => puts.emit(partition)),
    ({ stop }) => stop(),
  )
  const sqsAndS3 = started.adopt(await startSqsAndS3(path, accessKeyId), ({ stop }) => stop())

  const aws = {
    AWS_REGION: 'us-east-1',
    AWS_ACCESS_KEY_ID: accessKeyId,
    AWS_SECRET_ACCESS_KEY: 'local',
    AWS_ENDPOINT_URL: sqsAndS3.endpoint,
    AWS_ENDPOINT_URL_DYNAMODB: dynamodb.endpoint,
    AWS_EC2_METADATA_DISABLED: 'true',
  }
  const environment = {
    ...aws,
    FORGE_MODEL_FOLDER: join(path, 'models'),
    ...(await provision(started.adopt(createClients(aws), closeClients))),
  }
  folder.publishConnection({ ...shared, ...environment })

  const running = started.move()
  return {
    environment,
    secret: folder.secret,
    watcher: {
      watch(jobId, onChange) {
        puts.on(LOG_PARTITION_PREFIX + jobId, onChange)
        return () => puts.off(LOG_PARTITION_PREFIX + jobId, onChange)
      },
    },
    stop: () => running.disposeAsync(),
  }
}
