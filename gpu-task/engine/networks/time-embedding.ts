// The vector that tells each block of the UNet the timestep and, in some models, the guidance or the pooled text.
import type { UnetConfig } from '../../../lib/models/configs/unet.ts'
import type { Graph } from '../graph/graph.ts'
import { add, apply, attention, layerNorm, linear, silu, type Tokens, vectorInput } from '../graph/layers.ts'
import type { Tensor } from '../graph/runtime.ts'

export type TimeInput = 'timestep' | 'guidance'

export function timeEmbedding(graph: Graph, config: UnetConfig, text: Tokens): Tokens {
  const { channels } = config.levels[0]
  const width = config.time_embedding_dim ?? 4 * channels
  let x = vectorInput(graph, 'timestep', channels)
  if (config.time_cond_proj_dim) {
    const guidance = vectorInput(graph, 'guidance', config.time_cond_proj_dim)
    x = add(x, linear(guidance, 'time_embedding.cond_proj', channels, { bias: false }))
  }
  x = linear(silu(linear(x, 'time_embedding.linear_1', width)), 'time_embedding.linear_2', width)
  if (config.addition_embed_type !== 'text') return x
  return add(x, pooledText(text, 'add_embedding', width, config.addition_embed_type_num_heads))
}

/** Attention pooling: the mean token asks, and all tokens answer. */
function pooledText(text: Tokens, path: string, width: number, heads: number): Tokens {
  const tokens = layerNorm(text, `${path}.norm1`)
  const position = text.graph.weight(`${path}.pool.positional_embedding`, [text.channels])
  const summary = apply('Add', apply('ReduceMean', tokens, [], { axes: [1] }), [position])
  const all = apply('Concat', summary, [tokens.name], { axis: 1 })
  const project = (from: Tokens, part: string): Tokens => linear(from, `${path}.pool.${part}_proj`, text.channels)
  const pooled = attention(project(summary, 'q'), project(all, 'k'), project(all, 'v'), heads)
  return layerNorm(linear(pooled, `${path}.proj`, width), `${path}.norm2`)
}

/** The sinusoids are made outside the graph: their angles reach the thousands, too much for half precision. */
export function timeFeeds(config: UnetConfig, timestep: number, guidance: number): Record<TimeInput, Tensor> {
  return {
    timestep: sinusoids(timestep, config.levels[0].channels, config.freq_shift, config.flip_sin_to_cos),
    guidance: sinusoids((guidance - 1) * 1000, config.time_cond_proj_dim ?? 0, 1, false),
  }
}

function sinusoids(position: number, width: number, shift: number, cosineFirst: boolean): Tensor {
  const data = new Float32Array(width)
  const half = Math.floor(width / 2)
  for (let i = 0; i < half; i++) {
    const angle = position * 10_000 ** (-i / (half - shift))
    data[cosineFirst ? half + i : i] = Math.sin(angle)
    data[cosineFirst ? i : half + i] = Math.cos(angle)
  }
  return { data, shape: [1, 1, width] }
}
