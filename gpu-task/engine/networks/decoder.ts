// The graph from sampled latents to colours, for whichever autoencoder a model has.
import type { AutoencoderConfig } from '../../../lib/models/configs/autoencoder.ts'
import type { Component } from '../../../lib/models/formats/checkpoint.ts'
import { type BuiltGraph, Graph } from '../graph/graph.ts'
import { add, imageInput, multiply } from '../graph/layers.ts'
import type { Precision } from '../types.ts'
import { klDecoder } from './autoencoder-kl.ts'
import { tinyDecoder } from './autoencoder-tiny.ts'

export function buildDecoder(
  { config, weights }: Component<AutoencoderConfig>,
  precision: Precision,
): BuiltGraph<'latents'> {
  const graph = new Graph<'latents'>('vae', weights, { precision })
  const latents = multiply(imageInput(graph, 'latents', config.latent_channels), 1 / config.scaling_factor)
  if (config._class_name === 'AutoencoderTiny') return graph.finish(tinyDecoder(latents, config).name, 4)
  return graph.finish(klDecoder(config.shift_factor ? add(latents, config.shift_factor) : latents, config).name, 4)
}
