// Holds a job's parameters against what its model can do.
import { invalidField } from '../contract/errors.ts'
import type { JobParams, Size } from '../contract/job.ts'
import type { UsableModel } from './registry.ts'

/** The size to draw at. Throws for what the model cannot do, and adds a warning for what it does differently. */
export function fitToModel({ name, sampling }: UsableModel, params: JobParams, warnings: string[]): Size {
  const { nativeSize, schedulers, sizeMultiple, maxSize, maxSteps, knownWords } = sampling
  if (!schedulers.includes(params.scheduler)) {
    throw invalidField('scheduler', `must be one of ${schedulers.join(', ')} for ${name}`, { allowed: schedulers })
  }
  const maximum = maxSteps[params.scheduler]
  if (maximum !== undefined && params.steps > maximum) {
    throw invalidField('steps', `must be <= ${maximum} for ${params.scheduler} on ${name}`, { maximum })
  }
  const words = new Set(params.prompt.toLowerCase().match(/\p{L}+|\p{N}+\p{L}*/gu))
  if (knownWords && !knownWords.some((word) => words.has(word))) {
    warnings.push(
      `${name} knows no word of this prompt and will draw something else; GET /v1/models/${name} lists its subjects`,
    )
  }
  const { width, height } = params
  if (nativeSize) {
    if (nativeSize.width !== width || nativeSize.height !== height) {
      warnings.push(
        `${name} draws at ${nativeSize.width}x${nativeSize.height}; the picture is scaled to ${width}x${height} with nearest neighbour`,
      )
    }
    return nativeSize
  }
  for (const field of ['width', 'height'] as const) {
    if (params[field] > maxSize) throw invalidField(field, `must be <= ${maxSize} for ${name}`, { maximum: maxSize })
    if (params[field] % sizeMultiple !== 0) {
      throw invalidField(field, `must be a multiple of ${sizeMultiple} for ${name}`, { multiple_of: sizeMultiple })
    }
  }
  return { width, height }
}
