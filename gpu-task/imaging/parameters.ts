// An image's settings as the `parameters` text of AUTOMATIC1111, which most image tools can read.
import type { GeneratePlan } from '../../lib/contract/job.ts'
import { loraTag } from '../../lib/contract/lora-tags.ts'
import { SCHEDULER_LABELS } from '../../lib/contract/schedulers.ts'
import { VERSION } from '../../lib/runtime/version.ts'

/** Readers split the last line at commas and colons, except inside JSON quotes. */
const quoted = (value: string | number): string =>
  /[,:"\p{Cc}]/u.test(String(value)) ? JSON.stringify(value) : String(value)

export function parametersText(
  { params, modelName }: Pick<GeneratePlan, 'params' | 'modelName'>,
  seed: string,
): string {
  const settings = {
    Steps: params.steps,
    Sampler: SCHEDULER_LABELS[params.scheduler],
    'CFG scale': params.guidance,
    Seed: seed,
    Size: `${params.width}x${params.height}`,
    Model: modelName,
    ...(params.vae && { VAE: params.vae }),
    RNG: 'CPU',
    Version: `dream-forge ${VERSION}`,
  }
  const negative = params.negative_prompt ? [`Negative prompt: ${params.negative_prompt}`] : []
  const line = Object.entries(settings).map(([name, value]) => `${name}: ${quoted(value)}`)
  return [[params.prompt, ...params.loras.map(loraTag)].join(' '), ...negative, line.join(', ')].join('\n')
}
