// A loaded autoencoder, the model's own or another: latents to pixels, in tiles if need be, and never a black overflow.
import { type AutoencoderConfig, latentScale } from '../../../lib/models/configs/autoencoder.ts'
import type { Checkpoint, Component, Source } from '../../../lib/models/formats/checkpoint.ts'
import { openSession, type Session, type Tensor } from '../graph/runtime.ts'
import { buildDecoder } from '../networks/decoder.ts'
import { EngineError, type EngineOptions, type Pixels } from '../types.ts'
import type { Plan } from './cache.ts'
import { fingerprint } from './fingerprint.ts'
import { toPixels } from './pixels.ts'
import { createPreviewer, type Previewer } from './preview.ts'
import { decodeInTiles } from './tiles.ts'

export interface Decoder {
  fingerprint: string
  decode(latents: Tensor): Promise<Pixels>
  preview: Previewer
  release(): Promise<void>
}

export function planDecoder(
  autoencoder: Component<AutoencoderConfig>,
  source: Source,
  model: Checkpoint,
  options: Required<EngineOptions>,
): Plan<Decoder> {
  const config = fitTo(model.autoencoder.config, autoencoder.config)
  const fitted = { config, weights: autoencoder.weights }
  // SDXL's stock VAE is known to overflow. A repaired one says so in its config.
  const overflows = model.family === 'sdxl' && config._class_name === 'AutoencoderKL' && config.force_upcast
  const precision = overflows ? 'float32' : options.precision
  const graph = buildDecoder(fitted, precision)
  return {
    bytes: graph.weightBytes,
    hasChanged: source.hasChanged,
    async load() {
      const print = await fingerprint(config, fitted.weights.files)
      const session = await openSession(graph, options)
      let wide: Promise<Session<'latents'>> | undefined
      const decodeWhole = async (latents: Tensor): Promise<Tensor> => {
        const colours = await session.run({ latents })
        if (precision === 'float32' || colours.data.every(Number.isFinite)) return colours
        wide ??= openSession(buildDecoder(fitted, 'float32'), options).catch((error) => {
          wide = undefined
          throw error
        })
        return (await wide).run({ latents })
      }
      const decode = (latents: Tensor): Promise<Tensor> =>
        decodeInTiles(latents, decodeWhole, options.tileSize, latentScale(config))
      return {
        fingerprint: print,
        decode: async (latents) => toPixels(await decode(latents)),
        preview: createPreviewer(config, decode),
        async release() {
          await session.release()
          await (await wide)?.release()
        },
      }
    },
  }
}

/** The scale and shift of the latents are what the denoiser was trained with, so they stay the model's. */
function fitTo(own: AutoencoderConfig, other: AutoencoderConfig): AutoencoderConfig {
  const describe = (config: AutoencoderConfig): string =>
    `latents of ${config.latent_channels} channels at 1/${latentScale(config)} of the size`
  if (describe(own) !== describe(other)) {
    throw new EngineError('model', `the VAE takes ${describe(other)}, but the model makes ${describe(own)}`)
  }
  if (own._class_name !== 'AutoencoderKL' || other._class_name !== 'AutoencoderKL') return other
  return { ...other, scaling_factor: own.scaling_factor, shift_factor: own.shift_factor }
}
