// The graph from colours to the distribution of their latents, before the model's scale and shift.
import type { KlConfig } from '../../../lib/models/configs/autoencoder.ts'
import type { Component } from '../../../lib/models/formats/checkpoint.ts'
import { type BuiltGraph, Graph } from '../graph/graph.ts'
import { imageInput } from '../graph/layers.ts'
import type { Precision } from '../types.ts'
import { klEncoder } from './autoencoder-kl.ts'

export function buildEncoder({ config, weights }: Component<KlConfig>, precision: Precision): BuiltGraph<'colours'> {
  const graph = new Graph<'colours'>('vae', weights, { precision })
  const { mean, logVariance } = klEncoder(imageInput(graph, 'colours', 3), config)
  return graph.finish(mean.name, 4, { logVariance: logVariance.name })
}
