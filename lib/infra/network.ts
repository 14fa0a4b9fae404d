// Where GPU instances run. The default VPC has public subnets only, because a NAT gateway is charged by the hour.
import {
  FlowLogDestination,
  FlowLogTrafficType,
  GatewayVpcEndpointAwsService,
  type IVpc,
  SecurityGroup,
  type SubnetSelection,
  SubnetType,
  Vpc,
} from 'aws-cdk-lib/aws-ec2'
import { Construct } from 'constructs'
import type { Config } from './config.ts'
import { logGroup } from './log-group.ts'

export class Network extends Construct {
  readonly vpc: IVpc
  readonly subnets: SubnetSelection
  readonly isPublic: boolean
  /** Nothing may connect to a worker. */
  readonly securityGroup: SecurityGroup

  constructor(scope: Construct, id: string, config: Config) {
    super(scope, id)
    this.vpc = config.vpc ?? this.#vpc(config)
    const { privateSubnets, publicSubnets } = this.vpc
    if (!config.vpcSubnets && privateSubnets.length + publicSubnets.length === 0) {
      throw new Error('the VPC has only isolated subnets: if endpoints let them reach AWS, name them in vpcSubnets')
    }
    this.subnets = config.vpcSubnets ?? {
      subnetType: privateSubnets.length > 0 ? SubnetType.PRIVATE_WITH_EGRESS : SubnetType.PUBLIC,
    }
    this.isPublic = this.vpc.selectSubnets(this.subnets).hasPublic
    this.securityGroup = new SecurityGroup(this, 'Workers', { vpc: this.vpc, description: 'Dream Forge workers' })
  }

  #vpc(config: Config): Vpc {
    const destination = FlowLogDestination.toCloudWatchLogs(logGroup(this, 'FlowLogs', config))
    return new Vpc(this, 'Vpc', {
      // Not every zone has GPUs, or has them to spare.
      maxAzs: 4,
      natGateways: 0,
      subnetConfiguration: [{ name: 'Public', subnetType: SubnetType.PUBLIC, cidrMask: 22 }],
      gatewayEndpoints: {
        S3: { service: GatewayVpcEndpointAwsService.S3 },
        DynamoDb: { service: GatewayVpcEndpointAwsService.DYNAMODB },
      },
      flowLogs: { Rejected: { destination, trafficType: FlowLogTrafficType.REJECT } },
      // Nothing is in the default group, and emptying it takes a Lambda.
      restrictDefaultSecurityGroup: false,
    })
  }
}
