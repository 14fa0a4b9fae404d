// Recognises a diffusers folder: checks its configs and weight files, and says what the model can do.
import { z } from 'zod'
import type { SchedulerName } from '../contract/schedulers.ts'
import { type AutoencoderConfig, autoencoderConfig, latentScale } from './configs/autoencoder.ts'
import { FolderReader } from './configs/folder-reader.ts'
import { type SchedulerConfig, schedulerConfig } from './configs/scheduler.ts'
import { type TextEncoderConfig, textEncoderConfig } from './configs/text-encoder.ts'
import { readTokenizerConfig, type TokenizerConfig } from './configs/tokenizer.ts'
import { type UnetConfig, unetConfig } from './configs/unet.ts'
import type { SafetensorsFile } from './safetensors.ts'

export interface Component<Config> {
  config: Config
  weights: SafetensorsFile
}

export interface DiffusersFolder {
  family: 'sd1' | 'sd2'
  defaultSize: { width: number; height: number }
  sizeMultiple: number
  predictionType: 'epsilon' | 'v_prediction'
  /** Only for schedulers that allow fewer steps than the API does. */
  maxSteps: Partial<Record<SchedulerName, number>>
  /** Every file the engine reads, relative to the folder. */
  files: { path: string; size: number }[]
  tokenizer: TokenizerConfig
  scheduler: SchedulerConfig
  textEncoder: Component<TextEncoderConfig>
  unet: Component<UnetConfig>
  autoencoder: Component<AutoencoderConfig>
  /** Whether the files on disk are no longer the ones described here. */
  hasChanged(): Promise<boolean>
}

const modelIndex = z.object({
  _class_name: z.enum(['StableDiffusionPipeline', 'StableDiffusionImg2ImgPipeline', 'LatentConsistencyModelPipeline']),
})

/** Errors name the file, relative to the folder, and the cause. */
export async function readDiffusersFolder(path: string): Promise<DiffusersFolder> {
  const reader = new FolderReader(path)
  if (!(await reader.has('model_index.json'))) {
    throw new Error('model_index.json: the file is missing, so this is not a diffusers folder')
  }
  await reader.config('model_index.json', modelIndex)
  const unet = await reader.config('unet/config.json', unetConfig)
  const autoencoder = await reader.config('vae/config.json', autoencoderConfig)
  const textEncoder = await reader.config('text_encoder/config.json', textEncoderConfig)
  const scheduler = await reader.config('scheduler/scheduler_config.json', schedulerConfig)
  const tokenizer = await readTokenizerConfig(reader, 'tokenizer')
  checkPartsFit(unet, autoencoder, textEncoder, tokenizer)

  const scale = latentScale(autoencoder)
  const [height, width] = latentSize(unet)
  return {
    // SD 2 differs from SD 1 by its text encoder, OpenCLIP, which uses the exact GELU.
    family: textEncoder.hidden_act === 'gelu' ? 'sd2' : 'sd1',
    defaultSize: { width: width * scale, height: height * scale },
    sizeMultiple: Math.max(8, scale),
    predictionType: scheduler.prediction_type,
    maxSteps: { lcm: scheduler.original_inference_steps },
    tokenizer,
    // StableDiffusionPipeline overrides any other offset.
    scheduler: { ...scheduler, steps_offset: 1 },
    textEncoder: { config: textEncoder, weights: await reader.weights('text_encoder', 'model') },
    unet: { config: unet, weights: await reader.weights('unet', 'diffusion_pytorch_model') },
    autoencoder: { config: autoencoder, weights: await reader.weights('vae', 'diffusion_pytorch_model') },
    files: reader.files,
    hasChanged: () => reader.hasChanged(),
  }
}

function checkPartsFit(
  unet: UnetConfig,
  autoencoder: AutoencoderConfig,
  textEncoder: TextEncoderConfig,
  tokenizer: TokenizerConfig,
): void {
  const demands = [
    ['in_channels', autoencoder.latent_channels, "the autoencoder's latent_channels"],
    ['out_channels', autoencoder.latent_channels, "the autoencoder's latent_channels"],
    ['cross_attention_dim', textEncoder.hidden_size, "the text encoder's hidden_size"],
  ] as const
  for (const [key, wanted, source] of demands) {
    if (unet[key] !== wanted)
      throw new Error(`unet/config.json: ${key} is ${unet[key]} (must equal ${source}, ${wanted})`)
  }
  const ids = [...Object.values(tokenizer.vocabulary), ...tokenizer.addedTokens.map(({ id }) => id)]
  const stray = ids.find((id) => id >= textEncoder.vocab_size)
  if (stray !== undefined) {
    throw new Error(`text_encoder/config.json: vocab_size is ${textEncoder.vocab_size} (the tokenizer has id ${stray})`)
  }
}

function latentSize({ sample_size: size, _diffusers_version: version }: UnetConfig): [number, number] {
  if (Array.isArray(size)) return size
  // Folders saved before diffusers 0.9 say 32 for models trained at 64.
  const side = /^0\.[0-8]\./.test(version ?? '') ? Math.max(size ?? 64, 64) : (size ?? 64)
  return [side, side]
}
