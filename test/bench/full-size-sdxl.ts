// node test/bench/full-size-sdxl.ts [--size 512] [--steps 1] [--device cpu] [--budget GiB]: a full-size SDXL single
// file with random float16 weights, in diffusers and then in the engine. Linux only. PYTHON names an interpreter that has
// tools/requirements.txt.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { existsSync, readFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { inspectModel } from '../../lib/models/inspect.ts'

const { values } = parseArgs({
  options: {
    size: { type: 'string', default: '512' },
    steps: { type: 'string', default: '1' },
    budget: { type: 'string' },
    device: { type: 'string', default: 'cpu' },
  },
})
const cwd = join(import.meta.dirname, '../..')
const env = { ...process.env, HF_HUB_OFFLINE: '1', HF_HUB_DISABLE_TELEMETRY: '1' }
const tool = (...args) =>
  execFileSync(process.env.PYTHON ?? 'python3', ['-m', 'tools.reference.full_size_sdxl', ...args], {
    cwd,
    env,
    encoding: 'utf8',
  })
const memory = (field) =>
  Math.round(readFileSync('/proc/self/status', 'utf8').split(`${field}:`)[1].split('kB')[0] / 1024)

const modelPath = join(cwd, '.cache/sdxl-random/sdxl-random.safetensors')
if (!existsSync(modelPath)) tool('make')
const reference = JSON.parse(tool('render', '--size', values.size, '--steps', values.steps))

const rows = {}
let since = performance.now()
const record = (stage) => {
  rows[stage] = {
    seconds: Math.round((performance.now() - since) / 100) / 10,
    'own memory after, MiB': memory('RssAnon'),
    'peak so far with mapped files, MiB': memory('VmHWM'),
  }
  since = performance.now()
}

assert.equal((await inspectModel(modelPath)).family, 'sdxl')
record('inspect')
assert.ok(memory('VmHWM') * 2 ** 20 < 300e6)

// Imported only now, so that the figures above are those of inspecting alone.
const { Engine } = await import('../../gpu-task/engine/engine.ts')
const { PARITY_DB, psnr, readPixels } = await import('../fixtures/parity.ts')
const memoryBudgetBytes = values.budget && values.budget * 2 ** 30
const engine = new Engine({ device: values.device, threads: availableParallelism(), memoryBudgetBytes })
const { negative_prompt: negativePrompt, seed, ...request } = reference.request
const onProgress = ({ stage, sampling }) => {
  if (stage === 'encoding') record('load')
  if (sampling) record(sampling.step === 0 ? 'encode' : `step ${sampling.step}`)
}
const pixels = await engine.generate({ ...request, negativePrompt, seed: BigInt(seed), modelPath }, { onProgress })
record('decode')
console.table(rows)

const picture = await readPixels(reference.picture)
const other = await engine.generate({
  ...request,
  prompt: 'green cactus in the snow',
  negativePrompt,
  seed: BigInt(seed),
  modelPath,
})
await engine.close()
const [same, different] = [psnr(pixels, picture), psnr(other, picture)]
console.log(`PSNR against diffusers: ${same.toFixed(1)} dB; with another prompt: ${different.toFixed(1)} dB`)
assert.ok(same >= PARITY_DB && different < PARITY_DB - 5)
