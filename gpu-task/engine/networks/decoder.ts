// The graph from sampled latents to colours, for whichever autoencoder a model has.
import type { AutoencoderConfig } from '../../../lib/models/configs/autoencoder.ts'
import type { Component } from '../../../lib/models/diffusers-folder.ts'
import { type BuiltGraph, Graph } from '../graph/graph.ts'
import { imageInput, multiply } from '../graph/layers.ts'
import { klDecoder } from './autoencoder-kl.ts'
import { tinyDecoder } from './autoencoder-tiny.ts'

export function buildDecoder({ config, weights }: Component<AutoencoderConfig>): BuiltGraph<'latents'> {
  const graph = new Graph<'latents'>('vae', weights)
  const latents = multiply(imageInput(graph, 'latents', config.latent_channels), 1 / config.scaling_factor)
  const colours = config._class_name === 'AutoencoderKL' ? klDecoder(latents, config) : tinyDecoder(latents, config)
  return graph.finish(colours.name)
}
