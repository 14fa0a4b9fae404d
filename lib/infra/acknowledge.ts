// Says why a rule of cdk-nag's AWS Solutions pack, or of the CDK's validator, does not apply to a construct.
import { Validations } from 'aws-cdk-lib'
import type { IConstruct } from 'constructs'

/** The CDK writes a custom resource's timeout as a string, and its own validator then warns of that. */
export function acknowledgeTimeout(resource: IConstruct): void {
  Validations.of(resource).acknowledge({ id: 'CloudFormation-Validate::W9003', reason: 'CloudFormation converts it.' })
}

export function acknowledge(construct: IConstruct, reasons: Record<string, string>): void {
  for (const [rule, reason] of Object.entries(reasons)) {
    Validations.of(construct).acknowledge({ id: `AwsSolutions-${rule}`, reason })
  }
}
