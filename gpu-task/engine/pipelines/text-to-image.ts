// One picture, stage by stage: check the request, encode the prompts, sample, decode.
import { LIMITS } from '../../../lib/contract/limits.ts'
import type { Checkpoint } from '../../../lib/models/formats/checkpoint.ts'
import { NoiseGenerator } from '../schedulers/noise.ts'
import { at, mix, type Scheduler } from '../schedulers/scheduler.ts'
import { createScheduler } from '../schedulers/table.ts'
import { EngineError, type GenerateOptions, type PictureRequest, type Pixels } from '../types.ts'
import { checkpointKey, decodeCheckpoint, encodeCheckpoint, type SamplingState } from './checkpoint.ts'
import type { Decoder } from './decoder.ts'
import type { Pipeline } from './pipeline.ts'
import { requireFinite } from './pixels.ts'

export async function textToImage(
  pipeline: Pipeline,
  decoder: Decoder,
  request: PictureRequest,
  { onProgress, checkpoint }: GenerateOptions,
): Promise<Pixels> {
  checkRequest(request, pipeline.model)
  const shape = pipeline.latentShape(request.width, request.height)
  const scheduler = createScheduler(request.scheduler, pipeline.model.scheduler, request.steps)
  const loras = await pipeline.adapt(request.loras ?? [])
  const key = checkpointKey(request, [pipeline.fingerprint, decoder.fingerprint, loras.fingerprint])
  const report = async (reached: SamplingState, denoised?: Float32Array): Promise<void> =>
    onProgress?.({
      stage: 'sampling',
      sampling: {
        step: reached.step,
        totalSteps: request.steps,
        checkpoint: () => encodeCheckpoint(key, reached),
        async preview() {
          if (!denoised) throw new Error('There is no preview before the first step of a run')
          return decoder.preview({ data: denoised, shape })
        },
      },
    })

  await onProgress?.({ stage: 'encoding' })
  const denoiser = await pipeline.condition(request, loras)

  let state = (checkpoint && decodeCheckpoint(key, checkpoint)) ?? initialState(request.seed, shape, scheduler)
  const generator = new NoiseGenerator(state.generator)
  await report(state)
  while (state.step < request.steps) {
    const { step: index, latents, history } = state
    const input = mix([scheduler.inputScale(index), latents])
    const prediction = await denoiser(input, at(scheduler.timesteps, index))
    const next = scheduler.step({ index, latents, prediction, history, noise: () => generator.normal(latents.length) })
    requireFinite(next.latents, `Step ${index + 1} of ${request.steps}`)
    state = { step: index + 1, latents: next.latents, history: next.history, generator: generator.snapshot() }
    await report(state, next.denoised)
  }

  await onProgress?.({ stage: 'decoding' })
  return decoder.decode({ data: state.latents, shape })
}

function initialState(seed: bigint, shape: number[], scheduler: Scheduler): SamplingState {
  const generator = NoiseGenerator.seeded(seed)
  const noise = generator.normal(shape.reduce((count, extent) => count * extent))
  return { step: 0, latents: mix([scheduler.initialScale, noise]), history: [], generator: generator.snapshot() }
}

function checkRequest({ width, height, steps, scheduler }: PictureRequest, model: Checkpoint): void {
  const [minimum, maximum] = [LIMITS.size.minimum, model.maxSize]
  for (const [name, size] of Object.entries({ width, height })) {
    if (size >= minimum && size <= maximum && size % model.sizeMultiple === 0) continue
    const rule = `a multiple of ${model.sizeMultiple} from ${minimum} to ${maximum}`
    throw new EngineError('dimensions', `${name} must be ${rule}, not ${size}`)
  }
  const most = Math.min(LIMITS.steps.maximum, model.maxSteps[scheduler] ?? Number.POSITIVE_INFINITY)
  if (!Number.isInteger(steps) || steps < 1 || steps > most) {
    throw new EngineError('steps', `steps must be a whole number from 1 to ${most} for ${scheduler}, not ${steps}`)
  }
}
