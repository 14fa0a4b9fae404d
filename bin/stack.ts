// The CDK app: one stack, set by context. cdk-nag checks every synth.
import { App, Validations } from 'aws-cdk-lib'
import { AwsSolutionsChecks } from 'cdk-nag'
import { messageOf } from '../lib/contract/errors.ts'
import { DreamForgeStack } from '../lib/infra/stack.ts'

const app = new App()
Validations.of(app).addPlugins(new AwsSolutionsChecks(app))
try {
  new DreamForgeStack(app, { account: process.env.CDK_DEFAULT_ACCOUNT, region: process.env.CDK_DEFAULT_REGION })
} catch (error) {
  console.error(`Dream Forge cannot be synthesised: ${messageOf(error)}`)
  process.exit(1)
}
