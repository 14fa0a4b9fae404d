// The decoder of the KL autoencoder (Rombach et al. 2022, arXiv:2112.10752): latents to colours from -1 to 1.
import type { KlConfig } from '../../../lib/models/configs/autoencoder.ts'
import {
  add,
  attention,
  conv,
  groupNorm,
  type Image,
  linear,
  silu,
  type Tokens,
  toImage,
  toTokens,
  upsample,
} from '../graph/layers.ts'
import { resnet } from './resnet.ts'

const EPSILON = 1e-6

export function klDecoder(latents: Image, config: KlConfig): Image {
  const norm = { groups: config.norm_num_groups, epsilon: EPSILON }
  const stages = config.block_out_channels.toReversed()
  let x = config.use_post_quant_conv ? conv(latents, 'post_quant_conv', latents.channels, { kernel: 1 }) : latents
  x = conv(x, 'decoder.conv_in', stages[0] as number)

  x = resnet(x, 'decoder.mid_block.resnets.0', x.channels, norm)
  if (config.mid_block_add_attention) x = selfAttention(x, 'decoder.mid_block.attentions.0', norm.groups)
  x = resnet(x, 'decoder.mid_block.resnets.1', x.channels, norm)

  for (const [stage, channels] of stages.entries()) {
    const path = `decoder.up_blocks.${stage}`
    for (let layer = 0; layer <= config.layers_per_block; layer++)
      x = resnet(x, `${path}.resnets.${layer}`, channels, norm)
    if (stage < stages.length - 1) x = conv(upsample(x), `${path}.upsamplers.0.conv`, channels)
  }
  return conv(silu(groupNorm(x, 'decoder.conv_norm_out', norm.groups, EPSILON)), 'decoder.conv_out', 3)
}

function selfAttention(input: Image, path: string, groups: number): Image {
  const project = (x: Tokens, name: string): Tokens => linear(x, `${path}.to_${name}`, input.channels)
  const x = toTokens(groupNorm(input, `${path}.group_norm`, groups, EPSILON))
  const attended = attention(project(x, 'q'), project(x, 'k'), project(x, 'v'), 1)
  return add(toImage(project(attended, 'out.0'), input), input)
}
