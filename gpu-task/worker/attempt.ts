// One attempt at a job: makes the images that are still missing, and says how it ended.
import { type JobEvent, type JobPlan, MEDIA_TYPES } from '../../lib/contract/job.ts'
import { artifactOf } from '../../lib/jobs/files.ts'
import type { Logger } from '../../lib/runtime/logger.ts'
import type { Services } from '../../lib/runtime/services.ts'
import { encodeImage } from '../imaging/encode.ts'
import { parametersText } from '../imaging/parameters.ts'
import { AttemptFailed, classify } from './failure.ts'
import type { Lease } from './lease.ts'
import type { ModelCache } from './model-cache.ts'
import type { Pace } from './pace.ts'
import { patiently } from './patience.ts'
import { Reporter } from './reporter.ts'
import type { EngineSupervisor } from './supervisor.ts'

const LONGEST_BACKOFF_SECONDS = 300

export interface Attempt {
  services: Services
  logger: Logger
  engine: EngineSupervisor
  models: ModelCache
  pace: Pace
  lease: Lease
  plan: JobPlan
  /** The worker has been told to stop. */
  stopping: AbortSignal
}

async function makeImage(attempt: Attempt, reporter: Reporter, modelPath: string): Promise<void> {
  const { services, engine, lease, plan, stopping } = attempt
  const { params, drawSize } = plan
  const { checkpointKey, artifactSeqs } = lease.state
  const artifact = artifactOf(lease.state, params, artifactSeqs.length)
  const checkpoint = checkpointKey ? await patiently(() => services.bucket.get(checkpointKey)) : undefined
  stopping.throwIfAborted()

  reporter.beginImage()
  const { prompt, negative_prompt: negativePrompt, steps, guidance, scheduler } = params
  const pixels = await engine.generate(
    { modelPath, prompt, negativePrompt, ...drawSize, steps, guidance, scheduler, seed: artifact.seed },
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

function afterFailure({ services: { settings }, lease }: Attempt, { failure, maxAttempts }: AttemptFailed): JobEvent {
  const attempts = lease.state.failures + 1
  if (attempts >= Math.min(maxAttempts, settings.maxAttempts)) {
    return { type: 'failed', failure: { ...failure, details: { ...failure.details, attempts } } }
  }
  const seconds = Math.min(settings.retrySeconds * 4 ** (attempts - 1), LONGEST_BACKOFF_SECONDS)
  // What led to a NaN may already be in the checkpoint.
  return {
    type: 'released',
    failure,
    delayMs: Math.round(seconds * 1000),
    dropCheckpoint: failure.details.cause === 'nan',
  }
}

/** The event that ends the attempt, or undefined when the job was cancelled or taken over meanwhile. */
export async function runAttempt(attempt: Attempt): Promise<JobEvent | undefined> {
  const { services, logger, lease, models, plan, pace, stopping } = attempt
  const reporter = new Reporter(services, logger, lease, pace)
  try {
    const model = await patiently(() => services.registry.find(plan.modelId))
    if (!model?.sampling) {
      throw new AttemptFailed(
        'provider_error',
        `the model ${plan.modelName} is no longer installed`,
        { problem: model?.problem },
        1,
      )
    }
    const folder = await models.folderOf(model, AbortSignal.any([stopping, lease.lost]))
    pace.begin(JSON.stringify([plan.modelId, plan.drawSize, plan.params.guidance > 1]))
    while (lease.state.artifactSeqs.length < plan.params.count) await makeImage(attempt, reporter, folder)
    return { type: 'succeeded' }
  } catch (error) {
    await reporter.flush()
    if (lease.lost.aborted) return undefined
    if (stopping.aborted) return { type: 'released', delayMs: 0 }
    logger.warn('the attempt failed', { error })
    return afterFailure(attempt, classify(error))
  }
}
