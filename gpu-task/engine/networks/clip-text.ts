// CLIP's text transformer (Radford et al. 2021, arXiv:2103.00020): token ids to one embedding per token.
import type { TextEncoderConfig } from '../../../lib/models/configs/text-encoder.ts'
import type { Component } from '../../../lib/models/diffusers-folder.ts'
import { type BuiltGraph, Graph } from '../graph/graph.ts'
import { add, attention, gelu, layerNorm, linear, quickGelu, type Tokens } from '../graph/layers.ts'

const ACTIVATIONS = { gelu, quick_gelu: quickGelu }

export function buildClipText({ config, weights }: Component<TextEncoderConfig>, length: number): BuiltGraph<'ids'> {
  const graph = new Graph<'ids'>('text_encoder', weights)
  // transformers 4 saves the prefix; transformers 5 does not.
  const root = graph.hasWeight('text_model.final_layer_norm.weight') ? 'text_model.' : ''
  const channels = config.hidden_size
  const embed = (table: string, rows: number, indices: string): Tokens => {
    const name = graph.node('Gather', [graph.weight(`${root}embeddings.${table}.weight`, [rows, channels]), indices])
    return { graph, name, layout: 'tokens', channels }
  }

  let x = add(
    embed('token_embedding', config.vocab_size, graph.input('ids', ['batch', length], 'I32')),
    embed('position_embedding', config.max_position_embeddings, graph.integers([...Array(length).keys()])),
  )
  for (let layer = 0; layer < config.num_hidden_layers; layer++) {
    x = encoderLayer(x, `${root}encoder.layers.${layer}`, config)
  }
  return graph.finish(layerNorm(x, `${root}final_layer_norm`, config.layer_norm_eps).name)
}

function encoderLayer(input: Tokens, path: string, config: TextEncoderConfig): Tokens {
  const normed = layerNorm(input, `${path}.layer_norm1`, config.layer_norm_eps)
  const project = (part: string): Tokens => linear(normed, `${path}.self_attn.${part}_proj`, input.channels)
  const attended = attention(project('q'), project('k'), project('v'), config.num_attention_heads, { causal: true })
  const x = add(input, linear(attended, `${path}.self_attn.out_proj`, input.channels))

  const wide = linear(
    layerNorm(x, `${path}.layer_norm2`, config.layer_norm_eps),
    `${path}.mlp.fc1`,
    config.intermediate_size,
  )
  return add(x, linear(ACTIVATIONS[config.hidden_act](wide), `${path}.mlp.fc2`, x.channels))
}
