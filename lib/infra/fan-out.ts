// The Lambda on the table's stream. It is called only for entries that change a job's status.
import { Duration } from 'aws-cdk-lib'
import { FilterCriteria, FilterRule, StartingPosition } from 'aws-cdk-lib/aws-lambda'
import { DynamoEventSource, SqsDlq } from 'aws-cdk-lib/aws-lambda-event-sources'
import { Queue } from 'aws-cdk-lib/aws-sqs'
import { Construct } from 'constructs'
import { STATUS_CHANGE_ATTRIBUTE } from '../jobs/log.ts'
import { acknowledge } from './acknowledge.ts'
import type { Backbone } from './backbone.ts'
import { Handler } from './handler.ts'
import { QUEUE_DEFAULTS } from './work-queue.ts'
import type { Workers } from './workers.ts'

export class FanOut extends Construct {
  readonly handler: Handler
  readonly deadLetters: Queue

  constructor(scope: Construct, id: string, backbone: Backbone, workers: Workers) {
    super(scope, id)
    this.handler = new Handler(this, 'Handler', backbone, {
      name: 'fan-out',
      timeout: Duration.minutes(1),
      environment: workers.environment,
    })
    backbone.grantReconcile(this.handler.role)
    workers.grantWake(this.handler.role, backbone)

    this.deadLetters = new Queue(this, 'DeadLetters', QUEUE_DEFAULTS)
    acknowledge(this.deadLetters, { SQS3: "It is the stream trigger's dead-letter queue." })
    const changesStatus = { dynamodb: { NewImage: { [STATUS_CHANGE_ATTRIBUTE]: { S: FilterRule.exists() } } } }
    this.handler.function.addEventSource(
      new DynamoEventSource(backbone.storage.table, {
        // LATEST can miss what is written while the trigger is being created.
        startingPosition: StartingPosition.TRIM_HORIZON,
        filters: [FilterCriteria.filter(changesStatus)],
        batchSize: 50,
        reportBatchItemFailures: true,
        // A batch that keeps failing blocks its shard, and the sweep does the same work a minute later.
        retryAttempts: 3,
        onFailure: new SqsDlq(this.deadLetters),
      }),
    )
  }
}
