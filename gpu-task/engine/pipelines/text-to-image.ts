// One picture, stage by stage: check the request, encode the prompts, sample, decode.
import { LIMITS } from '../../../lib/contract/limits.ts'
import type { DiffusersFolder } from '../../../lib/models/diffusers-folder.ts'
import { NoiseGenerator } from '../schedulers/noise.ts'
import { at, mix, type Scheduler } from '../schedulers/scheduler.ts'
import { SCHEDULER_FACTORIES } from '../schedulers/table.ts'
import { EngineError, type GenerateOptions, type PictureRequest, type Pixels } from '../types.ts'
import { checkpointKey, decodeCheckpoint, encodeCheckpoint, type SamplingState } from './checkpoint.ts'
import type { Pipeline } from './pipeline.ts'
import { requireFinite } from './pixels.ts'

export async function textToImage(
  pipeline: Pipeline,
  request: PictureRequest,
  { onProgress, checkpoint }: GenerateOptions,
): Promise<Pixels> {
  checkRequest(request, pipeline.folder)
  const shape = pipeline.latentShape(request.width, request.height)
  if (request.scheduler === 'flow_euler') throw new EngineError('model', 'flow_euler is only for SD 3 models')
  if (request.loras?.length || request.vaePath) throw new EngineError('model', 'LoRAs and other VAEs are not supported')
  const scheduler = SCHEDULER_FACTORIES[request.scheduler](pipeline.folder.scheduler, request.steps)
  const key = checkpointKey(request, pipeline.fingerprint)
  const report = async (reached: SamplingState, denoised?: Float32Array): Promise<void> =>
    onProgress?.({
      stage: 'sampling',
      sampling: {
        step: reached.step,
        totalSteps: request.steps,
        checkpoint: () => encodeCheckpoint(key, reached),
        async preview() {
          if (!denoised) throw new Error('There is no preview before the first step of a run')
          return pipeline.preview({ data: denoised, shape })
        },
      },
    })

  await onProgress?.({ stage: 'encoding' })
  const denoiser = await pipeline.condition(request)

  let state = (checkpoint && decodeCheckpoint(key, checkpoint)) ?? initialState(request.seed, shape, scheduler)
  const generator = new NoiseGenerator(state.generator)
  await report(state)
  while (state.step < request.steps) {
    const { step: index, latents, history } = state
    const input = { data: mix([scheduler.inputScale(index), latents]), shape }
    const prediction = await denoiser(input, at(scheduler.timesteps, index))
    const next = scheduler.step({ index, latents, prediction, history, noise: () => generator.normal(latents.length) })
    requireFinite(next.latents, `Step ${index + 1} of ${request.steps}`)
    state = { step: index + 1, latents: next.latents, history: next.history, generator: generator.snapshot() }
    await report(state, next.denoised)
  }

  await onProgress?.({ stage: 'decoding' })
  return pipeline.decode({ data: state.latents, shape })
}

function initialState(seed: bigint, shape: number[], scheduler: Scheduler): SamplingState {
  const generator = NoiseGenerator.seeded(seed)
  const noise = generator.normal(shape.reduce((count, extent) => count * extent))
  return { step: 0, latents: mix([scheduler.initialScale, noise]), history: [], generator: generator.snapshot() }
}

function checkRequest({ width, height, steps, scheduler }: PictureRequest, folder: DiffusersFolder): void {
  const { minimum, maximum } = LIMITS.size
  for (const [name, size] of Object.entries({ width, height })) {
    if (size >= minimum && size <= maximum && size % folder.sizeMultiple === 0) continue
    const rule = `a multiple of ${folder.sizeMultiple} from ${minimum} to ${maximum}`
    throw new EngineError('dimensions', `${name} must be ${rule}, not ${size}`)
  }
  const most = Math.min(LIMITS.steps.maximum, folder.maxSteps[scheduler] ?? Number.POSITIVE_INFINITY)
  if (!Number.isInteger(steps) || steps < 1 || steps > most) {
    throw new EngineError('steps', `steps must be a whole number from 1 to ${most} for ${scheduler}, not ${steps}`)
  }
}
