// The text-conditioned UNet of Stable Diffusion (Rombach et al. 2022, arXiv:2112.10752).
import type { UnetConfig, UnetLevel } from '../../../lib/models/configs/unet.ts'
import type { Component } from '../../../lib/models/formats/checkpoint.ts'
import { type BuiltGraph, Graph, type GraphOptions } from '../graph/graph.ts'
import { conv, groupNorm, type Image, imageInput, joinChannels, silu, tokensInput, upsample } from '../graph/layers.ts'
import { resnet } from './resnet.ts'
import { spatialTransformer } from './spatial-transformer.ts'
import { type TimeInput, timeEmbedding } from './time-embedding.ts'

export type UnetInput = 'latents' | 'text' | 'pooled' | TimeInput

export function buildUnet({ config, weights }: Component<UnetConfig>, options: GraphOptions): BuiltGraph<UnetInput> {
  const graph = new Graph<UnetInput>('unet', weights, options)
  const { levels, norm_num_groups: groups, norm_eps: epsilon } = config
  const upcast = config.upcast_attention ?? false
  const text = tokensInput(graph, 'text', config.cross_attention_dim)
  const time = { embedding: silu(timeEmbedding(graph, config, text)), mode: config.resnet_time_scale_shift }
  const residual = (x: Image, path: string, level: UnetLevel): Image =>
    resnet(x, path, level.channels, { groups, epsilon, time })
  const transform = (x: Image, path: string, level: UnetLevel): Image =>
    spatialTransformer(x, path, { text, groups, heads: level.heads, layers: level.transformerLayers, upcast })

  let x = conv(imageInput(graph, 'latents', config.in_channels), 'conv_in', levels[0].channels)
  const skips = [x]
  for (const [index, level] of levels.entries()) {
    for (let layer = 0; layer < level.layers; layer++) {
      x = residual(x, `down_blocks.${index}.resnets.${layer}`, level)
      if (level.attendsDown) x = transform(x, `down_blocks.${index}.attentions.${layer}`, level)
      skips.push(x)
    }
    if (index === levels.length - 1) break
    x = conv(x, `down_blocks.${index}.downsamplers.0.conv`, level.channels, { stride: 2 })
    skips.push(x)
  }

  const deepest = levels.at(-1) as UnetLevel
  x = residual(x, 'mid_block.resnets.0', deepest)
  x = transform(x, 'mid_block.attentions.0', deepest)
  x = residual(x, 'mid_block.resnets.1', deepest)

  for (const [index, level] of levels.toReversed().entries()) {
    for (const [layer, skip] of skips
      .splice(-level.layers - 1)
      .reverse()
      .entries()) {
      x = residual(joinChannels(x, skip), `up_blocks.${index}.resnets.${layer}`, level)
      if (level.attendsUp) x = transform(x, `up_blocks.${index}.attentions.${layer}`, level)
    }
    // Halving rounds an odd size up, so the way back takes its size from the next skip connection.
    const next = skips.at(-1)
    if (next) x = conv(upsample(x, next), `up_blocks.${index}.upsamplers.0.conv`, level.channels)
  }

  x = silu(groupNorm(x, 'conv_norm_out', groups, epsilon))
  return graph.finish(conv(x, 'conv_out', config.out_channels).name, 4)
}
