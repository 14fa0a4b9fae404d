// The engine's front door: turns requests into pixels on one device, keeping models warm between them.
import { resolve } from 'node:path'
import { openAs } from '../../lib/models/formats/open.ts'
import { Graph } from './graph/graph.ts'
import { attention, tokensInput } from './graph/layers.ts'
import { explainFailure, openSession } from './graph/runtime.ts'
import { defaultBudget, isWorn } from './memory.ts'
import { ModelCache, type Plan } from './pipelines/cache.ts'
import { type Decoder, planDecoder } from './pipelines/decoder.ts'
import type { Pipeline } from './pipelines/pipeline.ts'
import { planPipeline } from './pipelines/stable-diffusion.ts'
import { textToImage } from './pipelines/text-to-image.ts'
import {
  EngineError,
  type EngineOptions,
  type GenerateOptions,
  type PictureRequest,
  type Pixels,
  refuseModel,
} from './types.ts'

const TILE_SIZE = 1024

export class Engine {
  readonly #options: Required<EngineOptions>
  readonly #models: ModelCache
  #closed = false

  constructor({ device, threads, precision, memoryBudgetBytes, tileSize }: EngineOptions) {
    this.#options = {
      device,
      threads,
      precision: precision ?? (device === 'cuda' ? 'float16' : 'float32'),
      memoryBudgetBytes: memoryBudgetBytes ?? defaultBudget(device),
      tileSize: tileSize ?? TILE_SIZE,
    }
    this.#models = new ModelCache(this.#options.memoryBudgetBytes)
  }

  /** Whether model swaps have left the process holding much more memory than its loaded models need. */
  get worn(): boolean {
    return isWorn(this.#options.device, this.#models)
  }

  /** Proves that the device computes: attention over equal tokens must give them back. */
  async check(): Promise<void> {
    const graph = new Graph<'x'>('device check', undefined, { precision: this.#options.precision })
    const x = tokensInput(graph, 'x', 8)
    const session = await openSession(graph.finish(attention(x, x, x, 1).name), this.#options)
    try {
      const { data } = await session.run({ x: { data: new Float32Array(16).fill(1), shape: [1, 2, 8] } })
      if (!data.every((value) => Math.abs(value - 1) < 1e-2)) {
        throw new EngineError('device', `The device ${this.#options.device} gives wrong results. Check its driver.`)
      }
    } finally {
      await session.release()
    }
  }

  /** Loads a model ahead of its first picture. */
  async load(modelPath: string, modelName?: string): Promise<void> {
    await this.#use({ modelPath, modelName }, async () => {})
  }

  async generate(request: PictureRequest, options: GenerateOptions = {}): Promise<Pixels> {
    await options.onProgress?.({ stage: 'loading_models' })
    return this.#use(request, (pipeline) =>
      this.#useDecoder(pipeline, request.vaePath, (decoder) => textToImage(pipeline, decoder, request, options)),
    )
  }

  /** Takes no more work. A picture under way finishes, and its model is released then. */
  async close(): Promise<void> {
    this.#closed = true
    await this.#models.clear()
  }

  async #use<Result>(
    { modelPath, modelName = '' }: Pick<PictureRequest, 'modelPath' | 'modelName'>,
    work: (pipeline: Pipeline) => Promise<Result>,
  ): Promise<Result> {
    if (this.#closed) throw new Error('The engine is closed')
    const plan = async (): Promise<Plan<Pipeline>> =>
      planPipeline((await openAs('checkpoint', modelPath, modelName).catch(refuseModel)).content, this.#options)
    try {
      return await this.#models.use(JSON.stringify(['model', resolve(modelPath), modelName]), plan, work)
    } catch (error) {
      // A typed array that cannot be allocated is a RangeError. What onProgress throws must pass unchanged.
      throw error instanceof RangeError ? explainFailure(error, this.#options) : error
    } finally {
      // A picture that was under way may have loaded its VAE after the engine was closed.
      if (this.#closed) await this.#models.clear()
    }
  }

  #useDecoder<Result>(
    { model, decoder }: Pipeline,
    path: string | undefined,
    work: (decoder: Decoder) => Promise<Result>,
  ): Promise<Result> {
    if (!path) return work(decoder)
    const plan = async (): Promise<Plan<Decoder>> => {
      const vae = await openAs('vae', path).catch(refuseModel)
      return planDecoder(vae.content, vae, model, this.#options)
    }
    return this.#models.use(JSON.stringify(['vae', resolve(path), model.family, model.autoencoder.config]), plan, work)
  }
}
