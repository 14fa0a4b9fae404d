// Prompts of any length to text embeddings: cut into chunks the encoder can take, encoded, and weighted.
import type { TokenizerConfig } from '../../../lib/models/configs/tokenizer.ts'
import type { Session, Tensor } from '../graph/runtime.ts'
import { parseEmphasis } from './emphasis.ts'
import { createTokenizer, type Tokenize } from './tokenizer.ts'

interface WeightedToken {
  id: number
  weight: number
}

export class PromptEncoder {
  readonly #config: TokenizerConfig
  readonly #tokenize: Tokenize
  readonly #network: Session<'ids'>
  readonly #positions: number

  /** `positions` is the length of a chunk with its start and end tokens. */
  constructor(config: TokenizerConfig, network: Session<'ids'>, positions: number) {
    this.#config = config
    this.#tokenize = createTokenizer(config)
    this.#network = network
    this.#positions = positions
  }

  /** One row of [prompts, chunks × positions, channels] each. Shorter prompts are filled up with empty chunks. */
  async encode(prompts: string[]): Promise<Tensor> {
    const room = this.#positions - 2
    const rows = prompts.map((prompt) =>
      parseEmphasis(prompt).flatMap(({ text, weight }) => this.#tokenize(text).map((id) => ({ id, weight }))),
    )
    const chunks = Math.max(1, ...rows.map((tokens) => Math.ceil(tokens.length / room)))

    const parts: Float32Array[] = []
    let empty: Float32Array | undefined
    for (const tokens of rows) {
      for (let start = 0; start < chunks * room; start += room) {
        if (start < tokens.length) {
          parts.push(await this.#encodeChunk(tokens.slice(start, start + room)))
        } else {
          empty ??= await this.#encodeChunk([])
          parts.push(empty)
        }
      }
    }

    const partLength = parts[0]?.length ?? 0
    const data = new Float32Array(parts.length * partLength)
    for (const [index, part] of parts.entries()) data.set(part, index * partLength)
    return { data, shape: [prompts.length, chunks * this.#positions, partLength / this.#positions] }
  }

  async #encodeChunk(tokens: WeightedToken[]): Promise<Float32Array> {
    const { start, end, padding } = this.#config
    const ids = new Int32Array(this.#positions).fill(padding.id)
    ids.set([start.id, ...tokens.map(({ id }) => id), end.id])
    const { data } = await this.#network.run({ ids: { data: ids, shape: [1, ids.length] } })
    const weights = Array.from(ids, (_, position) => tokens[position - 1]?.weight ?? 1)
    return weights.every((weight) => weight === 1) ? data : weigh(data, weights)
  }
}

/** Scales each token's embedding by its weight, then the whole chunk back to the mean it had, as AUTOMATIC1111 does. */
export function weigh(embeddings: Float32Array, weights: number[]): Float32Array {
  const channels = embeddings.length / weights.length
  const scaled = embeddings.map((value, index) => value * (weights[Math.floor(index / channels)] as number))
  const correction = sum(embeddings) / sum(scaled) || 1
  // Where an encoder's mean is near zero that ratio is arbitrary, so it may at most undo the most extreme weight.
  const sizes = weights.map(Math.abs)
  const least = 1 / Math.max(...sizes)
  const most = Math.min(1 / Math.min(...sizes), weights.length)
  const bounded = Math.max(least, Math.min(most, correction))
  return scaled.map((value) => value * bounded)
}

function sum(values: Float32Array): number {
  return values.reduce((total, value) => total + value, 0)
}
