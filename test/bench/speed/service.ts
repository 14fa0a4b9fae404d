// The service as a contender: pictures through its API, timed from submit to download, and its own measures.
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { engineOf, startService } from '../measure.ts'
import { watchMemory } from './memory.ts'
import { picturesOf } from './workloads.ts'

/** The service hashes a large model in the background after it starts, which would take a core from the engine. */
async function hashed({ services }, name) {
  const deadline = Date.now() + 600_000
  const unhashed = ({ files }) => files.some(({ sha256 }) => !sha256)
  while ((await services.registry.list()).some((model) => model.name === name && unhashed(model))) {
    if (Date.now() > deadline) throw new Error(`${name} has not been hashed`)
    await setTimeout(200)
  }
}

/** Where a job's time went, in seconds, from its log. */
async function stagesOf({ services }, id, stepCount) {
  const entries = await Array.fromAsync(services.log.after(id, 0))
  const events = entries.map(({ event, state }) => ({ ...event, at: state.updatedAt / 1000 }))
  const failed = events.find(({ type }) => type === 'failed')
  if (failed) throw new Error(failed.failure.message)
  const startOf = (name) => events.find(({ stage }) => stage === name)?.at
  const { at: stored, timing } = events.find(({ type }) => type === 'artifact')
  // Quick steps are not all logged, so those between two marks share the time equally.
  const marks = [
    { step: 0, at: startOf('sampling') },
    ...events.filter(({ type }) => type === 'progress'),
    { step: stepCount, at: startOf('decoding') },
  ]
  const steps = marks.slice(1).flatMap(({ step, at }, index) => {
    const count = step - marks[index].step
    return Array(count).fill((at - marks[index].at) / count)
  })
  const loading = Math.min(timing.startedAt / 1000, startOf('loading_models') ?? stored)
  return {
    timing,
    steps,
    load: startOf('encoding') - loading,
    cold: startOf('sampling') + steps[0] - loading,
    decode: stored - startOf('decoding'),
  }
}

async function draw(service, request) {
  const submitted = performance.now()
  const { id } = await service.client.submit(request)
  const events = await service.client.events(id)
  const [png] = await service.client.images(id)
  const seconds = (performance.now() - submitted) / 1000
  const running = events.find(({ event, data }) => event === 'progress' && data.status === 'running')
  const [firstProgress, firstRunning] = [
    events.find(({ event }) => event === 'progress'),
    running ?? events.at(-1),
  ].map(({ at }) => (at - submitted) / 1000)
  return { png, seconds, firstProgress, firstRunning, ...(await stagesOf(service, id, request.steps)) }
}

/** The engine's share of the time from its first start to its last end, with every job queued at once. */
async function busyShare(service, requests) {
  const jobs = []
  for (const request of requests) jobs.push(await service.client.submit(request))
  // The last first, so that one stream is open while the engine works.
  for (const { id } of jobs.toReversed()) await service.client.events(id)
  const timings = []
  for (const { id } of jobs) timings.push((await stagesOf(service, id, requests[0].steps)).timing)
  const start = Math.min(...timings.map(({ startedAt }) => startedAt))
  const end = Math.max(...timings.map(({ startedAt, engineMs }) => startedAt + engineMs))
  return timings.reduce((total, { engineMs }) => total + engineMs, 0) / (end - start)
}

export async function runService(speed, work, out) {
  const environment = {
    ...process.env,
    FORGE_LOG_LEVEL: 'error',
    FORGE_DEVICE: work.device,
    FORGE_THREADS: String(work.threads),
    FORGE_DEFAULT_MODEL: work.defaultModel,
    FORGE_MAX_ATTEMPTS: '1',
  }
  await using service = await startService({ models: work.models, environment })
  await hashed(service, work.model)
  using watch = watchMemory(() => engineOf(service.workers.pids[0]))
  const requestOf = (picture) => ({ ...picture, model_id: work.model, speed })
  const deadline = performance.now() + work.seconds * 1000
  const drawn = []
  for (const [index, picture] of picturesOf(work, work.rounds).entries()) {
    const { png, ...figures } = await draw(service, requestOf(picture))
    await writeFile(join(out, `${index}.png`), png)
    drawn.push(figures)
    if (performance.now() > deadline) break
  }
  const memory = watch.sample()
  const [{ load, cold }, ...warm] = drawn
  const backlog = picturesOf({ ...work, steps: work.backlog.steps ?? work.steps }, work.backlog.jobs, work.rounds)
  const pictures = drawn.map(({ seconds }, index) => (index ? seconds : seconds - load))
  return {
    load,
    cold,
    memory,
    pictures,
    steps: drawn.flatMap(({ steps }) => steps),
    decodes: drawn.map(({ decode }) => decode),
    outside: drawn.map(({ timing }, index) => 1 - timing.runtimeMs / 1000 / pictures[index]),
    firstProgress: warm.map(({ firstProgress }) => firstProgress),
    firstRunning: warm.map(({ firstRunning }) => firstRunning),
    busy: speed === 'exact' && backlog.length > 1 ? await busyShare(service, backlog.map(requestOf)) : undefined,
  }
}
