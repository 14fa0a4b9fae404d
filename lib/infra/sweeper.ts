// The Lambda that sweeps and scales every minute.
import { Duration } from 'aws-cdk-lib'
import { Rule, Schedule } from 'aws-cdk-lib/aws-events'
import { LambdaFunction } from 'aws-cdk-lib/aws-events-targets'
import { Construct } from 'constructs'
import type { Backbone } from './backbone.ts'
import { Handler } from './handler.ts'
import { grantQueue } from './work-queue.ts'
import type { Workers } from './workers.ts'

const INTERVAL = Duration.minutes(1)

export class Sweeper extends Construct {
  readonly handler: Handler

  constructor(scope: Construct, id: string, backbone: Backbone, workers: Workers) {
    super(scope, id)
    const { storage, jobs } = backbone
    this.handler = new Handler(this, 'Handler', backbone, {
      name: 'sweep',
      timeout: INTERVAL,
      environment: workers.environment,
    })
    const { role } = this.handler
    backbone.grantReconcile(role)
    workers.grantReview(role, backbone)
    storage.grantItems(role, { read: ['deletes'], write: ['log#*', 'deletes'] })
    for (const queue of [jobs.queue, backbone.downloads]) grantQueue(role, queue, 'GetQueueAttributes')
    grantQueue(role, jobs.deadLetters, 'ReceiveMessage', 'DeleteMessage')

    // The next run is the retry.
    this.handler.function.configureAsyncInvoke({ retryAttempts: 0, maxEventAge: INTERVAL })
    const rule = new Rule(this, 'Schedule', { schedule: Schedule.rate(INTERVAL) })
    rule.addTarget(new LambdaFunction(this.handler.function))
    // CloudFormation waits for a new service to be steady, and a scaler that raised its count would prolong that.
    rule.node.addDependency(workers.service)
  }
}
