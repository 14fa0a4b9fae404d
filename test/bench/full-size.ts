// npm run bench:full-size -- [--steps 4]: a full-size SD 1.5 with random weights at 512x512, in diffusers and then
// through the API. PYTHON names an interpreter that has tools/requirements.txt.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { basename, join } from 'node:path'
import { parseArgs } from 'node:util'
import { PARITY_DB, psnr, readPixels } from '../fixtures/parity.ts'

import { ROOT } from '../support/folders.ts'
import { engineOf, median, megabytes, rounded, startService } from './measure.ts'

const { values } = parseArgs({ options: { steps: { type: 'string', default: '4' } } })
const env = { ...process.env, HF_HUB_OFFLINE: '1', HF_HUB_DISABLE_TELEMETRY: '1' }
const tool = (...args) =>
  execFileSync(process.env.PYTHON ?? 'python3', ['-m', 'tools.reference.full_size', ...args], {
    cwd: ROOT,
    env,
    encoding: 'utf8',
  })

if (!existsSync(join(ROOT, '.cache/sd15-random/model_index.json'))) tool('make')
const reference = JSON.parse(tool('render', '--steps', values.steps, '--threads', String(availableParallelism())))

await using service = await startService({ models: reference.model })
const { prompt, negative_prompt, width, height, steps, guidance, scheduler, seed } = reference.request
const request = {
  model_id: basename(reference.model),
  prompt,
  negative_prompt,
  width,
  height,
  steps,
  guidance,
  scheduler,
  seed,
}
const { job, images } = await service.client.generate(request)
const lines = await service.client.logs(job.id)
const timesOf = (...codes) => lines.filter(({ code }) => codes.includes(code)).map(({ ts }) => Date.parse(ts) / 1000)
const gaps = (times) => times.slice(1).map((time, index) => time - times[index])
const row = (load, stepSeconds, decode, memory) => ({
  'load, s': rounded(load, 1),
  'first step, s': rounded(stepSeconds[0], 1),
  'median step, s': rounded(median(stepSeconds), 1),
  'decode, s': rounded(decode, 1),
  'peak memory, MiB': Math.round(memory),
})

console.table({
  'diffusers, float32': row(
    reference.load_seconds,
    reference.step_seconds,
    reference.decode_seconds,
    reference.peak_memory_mib,
  ),
  'Dream Forge': row(
    gaps(timesOf('loading_models.start', 'encoding.start'))[0],
    gaps(timesOf('sampling.start', 'sampling.tick')),
    gaps(timesOf('decoding.start', 'post_processing.start'))[0],
    megabytes(engineOf(service.workers.pids[0]), 'VmHWM'),
  ),
})
const decibels = psnr(await readPixels(images[0]), await readPixels(reference.picture))
console.log(`PSNR against diffusers: ${rounded(decibels, 1)} dB`)
assert.ok(decibels >= PARITY_DB)
