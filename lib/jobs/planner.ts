// Turns a request into a plan: picks the model, fills in defaults, and says what could not be honoured.
import { randomInt } from 'node:crypto'
import { invalidField, quote } from '../contract/errors.ts'
import type { JobParams, JobPlan } from '../contract/job.ts'
import { LIMITS } from '../contract/limits.ts'
import type { JobRequest } from '../contract/requests.ts'
import { MAX_SEED } from '../contract/seed.ts'
import { nearest } from '../contract/validate.ts'
import { fitToModel } from '../models/fit.ts'
import type { Registry, UsableModel } from '../models/registry.ts'
import type { TargetPolicy } from '../webhooks/targets.ts'
import type { Presets } from './presets.ts'

interface Parts {
  registry: Registry
  presets: Presets
  targets: TargetPolicy
  defaultModel: string
}

/** Image metadata cannot hold a NUL or half a surrogate pair, and must record the very prompt that was drawn. */
function printable(field: string, text: string, warnings: string[]): string {
  const clean = text.replace(/(?![\n\t])\p{Cc}|\p{Cs}/gu, ' ').trim()
  if (clean !== text) warnings.push(`${field} had control characters, which were replaced by spaces`)
  return clean
}

export class Planner {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async plan(tenant: string, request: JobRequest): Promise<JobPlan> {
    const webhook = request.webhook && this.#parts.targets.checkUrl(request.webhook).href
    const asked = { ...(await this.#preset(tenant, request.preset)), ...request }
    const model = await this.#model(asked)
    const { defaults } = model.sampling
    const warnings: string[] = []
    const params: JobParams = {
      prompt: printable('prompt', asked.prompt, warnings),
      negative_prompt: printable('negative_prompt', asked.negative_prompt ?? '', warnings),
      width: asked.width ?? defaults.width,
      height: asked.height ?? defaults.height,
      steps: asked.steps ?? defaults.steps,
      guidance: asked.guidance ?? defaults.guidance,
      scheduler: asked.scheduler ?? defaults.scheduler,
      seed: asked.seed ?? String(randomInt(2 ** 32)),
      count: asked.count ?? 1,
      format: asked.format ?? 'png',
      embed_metadata: asked.embed_metadata ?? true,
      speed: 'exact',
    }
    const drawSize = fitToModel(model, params, warnings)
    if (asked.speed === 'fast') warnings.push('speed "fast" is not available in this version, so "exact" is used')
    if (params.negative_prompt && params.guidance <= 1)
      warnings.push('negative_prompt has no effect at guidance 1 or below')
    if (BigInt(params.seed) + BigInt(params.count - 1) > MAX_SEED) warnings.push(`seeds past ${MAX_SEED} go on from 0`)
    const promptUnits = params.prompt.length + params.negative_prompt.length
    if (params.embed_metadata && params.format === 'jpg' && promptUnits > LIMITS.jpegPromptUnits) {
      params.embed_metadata = false
      warnings.push("the prompts do not fit in a JPEG's metadata, so none is embedded; png and webp have room")
    }
    const { provider, preset } = request
    return {
      type: 'generate',
      modelId: model.id,
      modelName: model.name,
      params,
      drawSize,
      provider,
      preset,
      webhook,
      warnings,
    }
  }

  async #preset(tenant: string, name: string | undefined) {
    if (name === undefined) return {}
    const preset = await this.#parts.presets.find(tenant, name)
    if (preset) return preset.params
    const suggestion = nearest(
      name,
      (await this.#parts.presets.list(tenant)).map((known) => known.name),
    )
    throw invalidField('preset', `${quote(name)} does not exist; the nearest is "${suggestion}"`, { suggestion })
  }

  async #model({ model_id, provider }: Pick<JobRequest, 'model_id' | 'provider'>): Promise<UsableModel> {
    const { registry, defaultModel } = this.#parts
    const byProvider = model_id === undefined && provider !== undefined ? await registry.find(provider) : undefined
    return registry.usable(model_id ?? byProvider?.id ?? defaultModel)
  }
}
