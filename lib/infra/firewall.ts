// A regional web ACL on the API's stage, which every request passes, through CloudFront or not.
import type { RestApi } from 'aws-cdk-lib/aws-apigateway'
import { CfnWebACL, CfnWebACLAssociation } from 'aws-cdk-lib/aws-wafv2'
import { Construct } from 'constructs'
import type { Config } from './config.ts'

const REQUESTS_PER_FIVE_MINUTES = 10_000

/** Samples would show tokens and keys in the console. */
const visibility = (metricName: string) => ({
  metricName,
  cloudWatchMetricsEnabled: true,
  sampledRequestsEnabled: false,
})

export class Firewall extends Construct {
  constructor(scope: Construct, id: string, gateway: RestApi, { cloudFront }: Config) {
    super(scope, id)
    const forwarded = { headerName: 'X-Forwarded-For', fallbackBehavior: 'MATCH' }
    const caller = cloudFront
      ? { aggregateKeyType: 'FORWARDED_IP', forwardedIpConfig: forwarded }
      : { aggregateKeyType: 'IP' }
    const acl = new CfnWebACL(this, 'Acl', {
      scope: 'REGIONAL',
      defaultAction: { allow: {} },
      visibilityConfig: visibility('DreamForge'),
      // Not AWS's common rule set: it refuses bodies over 8 KB, and prompts that look like markup.
      rules: [
        {
          name: 'RateLimit',
          priority: 0,
          action: { block: {} },
          statement: { rateBasedStatement: { limit: REQUESTS_PER_FIVE_MINUTES, ...caller } },
          visibilityConfig: visibility('RateLimit'),
        },
        {
          name: 'KnownBadInputs',
          priority: 1,
          overrideAction: { none: {} },
          statement: { managedRuleGroupStatement: { vendorName: 'AWS', name: 'AWSManagedRulesKnownBadInputsRuleSet' } },
          visibilityConfig: visibility('KnownBadInputs'),
        },
      ],
    })
    new CfnWebACLAssociation(this, 'Association', {
      resourceArn: gateway.deploymentStage.stageArn,
      webAclArn: acl.attrArn,
    })
  }
}
