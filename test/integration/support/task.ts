// Plays ECS and its agent for one task: runs the image's entry point with the task definition's environment.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import { startAwsProxy } from '../../support/aws-proxy.ts'
import { scratchFolder } from '../../support/folders.ts'
import { startProcess } from '../../support/processes.ts'

/** `calls` gets every AWS call of the task, and those that the agent would make with the task's role. */
export async function startTask({ image, emulator, definition, cluster, calls }) {
  const disk = scratchFolder()
  const proxy = await startAwsProxy(emulator.environment)
  proxy.decide = (call) => void calls.push(call)
  const protections = []
  const agent = createServer(async (request, response) => {
    const state = await json(request)
    protections.push(state.ProtectionEnabled)
    calls.push({ service: 'ecs', operation: 'UpdateTaskProtection', input: { cluster, task: '0123abcd' } })
    response.end(JSON.stringify({ protection: state }))
  })
  await once(agent.listen(0, '127.0.0.1'), 'listening')

  const { AWS_REGION, ...endpointAndRole } = proxy.environment
  const env = {
    PATH: process.env.PATH,
    ...image.environment,
    ...definition,
    ...endpointAndRole,
    ECS_AGENT_URI: `http://127.0.0.1:${agent.address().port}`,
    // What this machine has in place of a GPU, an NVMe disk and the container's /tmp.
    FORGE_DEVICE: 'cpu',
    FORGE_THREADS: '1',
    FORGE_MODEL_CACHE: join(disk.path, 'models'),
    FORGE_HEALTH_FILE: join(disk.path, 'healthy'),
  }
  const start = (changes = {}) =>
    startProcess(image.entrypoint.slice(1), {}, { cwd: image.app, env: { ...env, ...changes } })
  const task = start()
  const stop = async () => {
    task.child.kill('SIGTERM')
    const code = await task.exited
    agent.close().closeAllConnections()
    proxy.stop()
    disk[Symbol.dispose]()
    return code
  }
  const [greeting] = await Promise.race([once(task.child, 'message'), task.closed.then(() => [{}])])
  if (!greeting.ready) {
    await stop()
    throw new Error(`the task did not start: ${greeting.error ?? task.lines.join('\n')}`)
  }
  return { ...task, env, protections, start, stop }
}
