// The engine's front door: turns requests into pixels on one device, keeping models warm between them.
import { totalmem } from 'node:os'
import { Graph } from './graph/graph.ts'
import { attention, tokensInput } from './graph/layers.ts'
import { explainFailure, openSession } from './graph/runtime.ts'
import { PipelineCache } from './pipelines/cache.ts'
import type { Pipeline } from './pipelines/pipeline.ts'
import { loadStableDiffusion } from './pipelines/stable-diffusion.ts'
import { textToImage } from './pipelines/text-to-image.ts'
import { EngineError, type EngineOptions, type GenerateOptions, type PictureRequest, type Pixels } from './types.ts'

export class Engine {
  readonly #options: EngineOptions
  readonly #pipelines: PipelineCache
  #closed = false

  constructor(options: EngineOptions) {
    this.#options = options
    this.#pipelines = new PipelineCache((folder) => loadStableDiffusion(folder, options))
  }

  /** Whether model swaps have left the process holding much more memory than its loaded models need. */
  get worn(): boolean {
    return this.#pipelines.evictions > 0 && process.memoryUsage.rss() > 0.75 * totalmem()
  }

  /** Proves that the device computes: attention over equal tokens must give them back. */
  async check(): Promise<void> {
    const graph = new Graph<'x'>('device check')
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
  async load(modelPath: string): Promise<void> {
    await this.#use(modelPath, async () => {})
  }

  async generate(request: PictureRequest, options: GenerateOptions = {}): Promise<Pixels> {
    await options.onProgress?.({ stage: 'loading_models' })
    return this.#use(request.modelPath, (pipeline) => textToImage(pipeline, request, options))
  }

  /** Takes no more work. A picture under way finishes, and its model is released then. */
  async close(): Promise<void> {
    this.#closed = true
    await this.#pipelines.clear()
  }

  async #use<Result>(modelPath: string, work: (pipeline: Pipeline) => Promise<Result>): Promise<Result> {
    if (this.#closed) throw new Error('The engine is closed')
    try {
      return await this.#pipelines.use(modelPath, work)
    } catch (error) {
      // A typed array that cannot be allocated is a RangeError. What onProgress throws must pass unchanged.
      throw error instanceof RangeError ? explainFailure(error, this.#options) : error
    }
  }
}
