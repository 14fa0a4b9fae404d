// ECS, Auto Scaling and Service Quotas on their wire formats, for the real SDK clients. A test sets what they say.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'

export const NO_QUOTA =
  'You have requested more vCPU capacity than your current vCPU limit of 0 allows for the instance bucket that the specified instance type belongs to. Launching EC2 instance failed.'

export const freshAccount = () => ({
  desired: 0,
  running: 0,
  failed: 0,
  instances: 0,
  downloaders: 0,
  failure: undefined,
  quotas: {},
  onResize() {},
})

export async function startControlPlane(clock = Date.now) {
  const aws = freshAccount()
  const xml = (action, content) =>
    `<${action}Response><${action}Result>${content}</${action}Result></${action}Response>`
  const answers = {
    DescribeServices({ services }) {
      if (services[0] === 'downloads') return { services: [{ status: 'ACTIVE', desiredCount: aws.downloaders }] }
      const deployments = [{ status: 'PRIMARY', failedTasks: aws.failed }]
      return { services: [{ status: 'ACTIVE', desiredCount: aws.desired, runningCount: aws.running, deployments }] }
    },
    async UpdateService({ service, desiredCount }) {
      if (service === 'downloads') {
        aws.downloaders = desiredCount
        return {}
      }
      await aws.onResize(desiredCount)
      aws.desired = desiredCount
      return {}
    },
    GetServiceQuota: ({ QuotaCode }) => ({ Quota: { Value: aws.quotas[QuotaCode] } }),
    DescribeAutoScalingGroups() {
      const instances = '<member><LifecycleState>Pending</LifecycleState></member>'.repeat(aws.instances)
      return `<AutoScalingGroups><member><Instances>${instances}</Instances></member></AutoScalingGroups>`
    },
    DescribeScalingActivities() {
      const activity = `<member><Description>Launching a new EC2 instance.</Description><StatusCode>Failed</StatusCode>
        <StatusMessage>${aws.failure}</StatusMessage><StartTime>${new Date(clock()).toISOString()}</StartTime></member>`
      return `<Activities>${aws.failure ? activity : ''}</Activities>`
    },
  }
  const server = createServer(async (request, response) => {
    const body = await text(request)
    const target = request.headers['x-amz-target']?.split('.').at(-1)
    const action = target ?? new URLSearchParams(body).get('Action')
    response.end(target ? JSON.stringify(await answers[action](JSON.parse(body))) : xml(action, answers[action]()))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return Object.assign(aws, {
    environment: {
      ...process.env,
      AWS_REGION: 'us-east-1',
      AWS_ENDPOINT_URL: `http://127.0.0.1:${server.address().port}`,
    },
    stop: () => server.close().closeAllConnections(),
  })
}
