// One attempt at a job: makes the images that are still missing.
import { type GeneratePlan, type JobEvent, MEDIA_TYPES } from '../../lib/contract/job.ts'
import { artifactOf } from '../../lib/jobs/files.ts'
import type { Model } from '../../lib/models/registry.ts'
import type { Services } from '../../lib/runtime/services.ts'
import { encodeImage } from '../imaging/encode.ts'
import { parametersText } from '../imaging/parameters.ts'
import type { FieldsOf } from '../weave/messages.ts'
import { AttemptFailed } from './failure.ts'
import type { ModelCache } from './model-cache.ts'
import type { Pace } from './pace.ts'
import { patiently } from './patience.ts'
import { Reporter } from './reporter.ts'
import type { EngineSupervisor } from './supervisor.ts'
import type { Assignment } from './taker.ts'

export interface Attempt extends Assignment<GeneratePlan> {
  services: Services
  engine: EngineSupervisor
  models: ModelCache
  pace: Pace
}

type ModelPaths = Pick<FieldsOf<'generate'>, 'modelPath' | 'modelName' | 'loras' | 'vaePath'>

async function fetchModels({ services, models, lease, plan, stopping }: Attempt): Promise<ModelPaths> {
  const { loras, vae } = plan.params
  const needed: Model[] = []
  for (const name of [plan.modelName, ...loras.map((lora) => lora.name), ...(vae ? [vae] : [])]) {
    const model = await patiently(() => services.registry.find(name))
    if (!model || model.problem) {
      throw new AttemptFailed(
        'provider_error',
        `the model ${name} is no longer installed`,
        { problem: model?.problem },
        1,
      )
    }
    needed.push(model)
  }
  const paths: string[] = []
  for (const model of needed) paths.push(await models.pathOf(model, AbortSignal.any([stopping, lease.lost])))
  const [modelPath = '', ...addOns] = paths
  return {
    modelPath,
    modelName: plan.modelName,
    loras: loras.map(({ weight }, index) => ({ path: addOns[index] ?? '', weight })),
    vaePath: addOns[loras.length],
  }
}

async function makeImage(attempt: Attempt, reporter: Reporter, paths: ModelPaths): Promise<void> {
  const { services, engine, lease, plan, stopping } = attempt
  const { params, drawSize } = plan
  const { checkpointKey, artifactSeqs } = lease.state
  const artifact = artifactOf(lease.state, params, artifactSeqs.length)
  const checkpoint = checkpointKey ? await patiently(() => services.bucket.get(checkpointKey)) : undefined
  stopping.throwIfAborted()

  reporter.beginImage()
  const { prompt, negative_prompt: negativePrompt, steps, guidance, scheduler } = params
  const pixels = await engine.generate(
    { ...paths, prompt, negativePrompt, ...drawSize, steps, guidance, scheduler, seed: artifact.seed },
    { bytes: checkpoint?.body, onReport: (report) => reporter.receive(report), signal: lease.lost },
  )
  if (!pixels) throw lease.lost.reason

  await reporter.endImage(async () => {
    const metadata = params.embed_metadata ? parametersText(plan, artifact.seed) : undefined
    // The write also proves, just before the upload, that the job is still ours.
    const [file] = await Promise.all([
      encodeImage(pixels, artifact, metadata),
      lease.write({ type: 'stage', stage: 'post_processing' }),
    ])
    await patiently(() => services.bucket.putOnce(artifact.key, file, MEDIA_TYPES[artifact.format]))
    await lease.write({ type: 'artifact', artifact })
  })
}

export async function runAttempt(attempt: Attempt): Promise<JobEvent> {
  const { services, logger, lease, plan, pace } = attempt
  const reporter = new Reporter(services, logger, lease, pace)
  try {
    const paths = await fetchModels(attempt)
    pace.begin(JSON.stringify([plan.modelId, plan.drawSize, plan.params.guidance > 1]))
    while (lease.state.artifactSeqs.length < plan.params.count) await makeImage(attempt, reporter, paths)
    return { type: 'succeeded' }
  } finally {
    await reporter.flush()
  }
}
