// The Lambda on the webhook queue.
import { RecursiveLoop } from 'aws-cdk-lib/aws-lambda'
import { SqsEventSource } from 'aws-cdk-lib/aws-lambda-event-sources'
import { Construct } from 'constructs'
import type { Backbone } from './backbone.ts'
import { Handler } from './handler.ts'
import { grantQueue } from './work-queue.ts'

export class WebhookSender extends Construct {
  readonly handler: Handler

  constructor(scope: Construct, id: string, backbone: Backbone) {
    super(scope, id)
    const { storage, webhooks } = backbone
    this.handler = new Handler(this, 'Handler', backbone, {
      name: 'webhook',
      timeout: backbone.webhookRunTime,
      // It queues its own retries, which Lambda would take for a runaway loop and drop after 16 rounds.
      recursiveLoop: RecursiveLoop.ALLOW,
    })
    const { role } = this.handler
    storage.grantItems(role, { read: ['log#*', 'job#*', 'tenant#*'], write: ['job#*', 'tenant#*'] })
    // For the presigned URLs in its payloads.
    storage.grantImages(role, 'GetObject')
    grantQueue(role, webhooks.queue, 'SendMessage')
    // Capped, so that receivers that hang cannot use up the executions that the API needs.
    const trigger = new SqsEventSource(webhooks.queue, {
      batchSize: 10,
      maxConcurrency: 4,
      reportBatchItemFailures: true,
    })
    this.handler.function.addEventSource(trigger)
  }
}
