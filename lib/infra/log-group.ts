// A log group that is kept for a month, and as long as the deployment's data.
import { LogGroup, RetentionDays } from 'aws-cdk-lib/aws-logs'
import type { Construct } from 'constructs'
import type { Config } from './config.ts'

export const logGroup = (scope: Construct, id: string, { removalPolicy }: Config): LogGroup =>
  new LogGroup(scope, id, { retention: RetentionDays.ONE_MONTH, removalPolicy })
