// The models that the benchmark draws with, and the pictures that every contender is asked for.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { ROOT, TEST_MODELS } from '../../support/folders.ts'

export const CACHE = join(ROOT, '.cache/bench')
const SPRITE_MINI = join(ROOT, 'models/sprite-mini')
const { subjects, defaults } = JSON.parse(readFileSync(join(SPRITE_MINI, 'forge.json'), 'utf8'))
const fullSize = { fullSize: true, guidance: 5, scheduler: 'dpmpp_2m_karras' }

/** `folder` is a diffusers folder, or the configs for `singleFile`. `models` is what the service is started with. */
export const WORKLOADS = {
  'sprite-mini': {
    ...defaults,
    title: 'sprite-mini',
    model: 'sprite-mini',
    folder: SPRITE_MINI,
    // A worker loads the default model as it starts, so for a cold start the default must be another.
    models: join(TEST_MODELS, 'tiny-sprite'),
    defaultModel: 'tiny-sprite',
    size: 64,
    rounds: 31,
    backlog: { jobs: 60, target: 0.85 },
  },
  sd15: {
    ...fullSize,
    title: 'SD 1.5',
    model: 'sd15-random',
    folder: join(ROOT, '.cache/sd15-random'),
    models: join(ROOT, '.cache/sd15-random'),
    size: 512,
    steps: 6,
    rounds: 3,
    backlog: { jobs: 3, steps: 1, target: 0.97 },
  },
  sdxl: {
    ...fullSize,
    title: 'SDXL',
    model: 'sdxl-random',
    folder: join(ROOT, '.cache/sdxl-random/configs'),
    singleFile: join(ROOT, '.cache/sdxl-random/sdxl-random.safetensors'),
    models: join(ROOT, '.cache/sdxl-random'),
    size: 1024,
    steps: 6,
    rounds: 1,
    backlog: { jobs: 2, steps: 1, target: 0.97 },
  },
}

/** No two share a prompt, a negative prompt or a seed, so no cache helps. */
export function picturesOf({ size, steps, guidance, scheduler }, count, first = 0) {
  return Array.from({ length: count }, (_, index) => first + index).map((index) => ({
    prompt: subjects[(index * 14) % subjects.length],
    negative_prompt: subjects[(index * 14 + 7) % subjects.length],
    width: size,
    height: size,
    steps,
    guidance,
    scheduler,
    seed: index + 1,
  }))
}
