// A deployment, found by its stack's name and reached with the operator's AWS credentials.
import { CloudFormationClient, DescribeStacksCommand } from '@aws-sdk/client-cloudformation'
import { type Clients, clientConfig, createClients } from '../aws/clients.ts'
import { Table } from '../aws/table.ts'
import { messageOf, quote } from '../contract/errors.ts'
import type { Environment } from '../runtime/settings.ts'
import { MANIFEST_DESCRIPTION, type Manifest, manifest } from './manifest.ts'

export interface Deployment {
  manifest: Manifest
  status: string
  environment: Environment
  clients: Clients
  table: Table
}

export async function findDeployment(environment: Environment, name: string): Promise<Deployment> {
  const cloudFormation = new CloudFormationClient(clientConfig(environment, 'CLOUDFORMATION'))
  const { Stacks: [stack] = [] } = await cloudFormation
    .send(new DescribeStacksCommand({ StackName: name }))
    .catch((cause) => {
      const advice = 'check its name, AWS_REGION and your AWS credentials'
      throw new Error(`the stack ${quote(name)} cannot be read (${messageOf(cause)}): ${advice}`, { cause })
    })
  const status = stack?.StackStatus ?? 'unknown'
  const outputs = stack?.Outputs?.filter(({ Description }) => Description === MANIFEST_DESCRIPTION) ?? []
  if (outputs.length !== 1) {
    throw new Error(`the stack ${quote(name)} (${status}) must hold one DreamForge, and holds ${outputs.length}`)
  }
  const found = manifest.parse(JSON.parse(outputs[0]?.OutputValue ?? ''))
  const clients = createClients(environment)
  return { manifest: found, status, environment, clients, table: new Table(clients.dynamodb, found.table, Date.now) }
}
