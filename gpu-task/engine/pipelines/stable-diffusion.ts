// Stable Diffusion 1 and 2: one CLIP text encoder, a UNet and an autoencoder.
import { latentScale } from '../../../lib/models/configs/autoencoder.ts'
import type { UnetConfig } from '../../../lib/models/configs/unet.ts'
import type { DiffusersFolder } from '../../../lib/models/diffusers-folder.ts'
import type { BuiltGraph } from '../graph/graph.ts'
import { openSession, type Session } from '../graph/runtime.ts'
import { buildClipText } from '../networks/clip-text.ts'
import { buildDecoder } from '../networks/decoder.ts'
import { timeFeeds } from '../networks/time-embedding.ts'
import { buildUnet, type UnetInput } from '../networks/unet.ts'
import { mix } from '../schedulers/scheduler.ts'
import { PromptEncoder } from '../text/prompt-encoder.ts'
import type { EngineOptions, PictureRequest } from '../types.ts'
import { fingerprint } from './fingerprint.ts'
import type { Denoiser, Pipeline } from './pipeline.ts'
import { toPixels } from './pixels.ts'
import { createPreviewer } from './preview.ts'

export async function loadStableDiffusion(folder: DiffusersFolder, options: EngineOptions): Promise<Pipeline> {
  const { textEncoder, autoencoder, tokenizer } = folder
  const positions = Math.min(tokenizer.maxLength, textEncoder.config.max_position_embeddings)
  const scale = latentScale(autoencoder.config)
  // All graphs first: a misshapen tensor is found before any time goes into loading.
  const graphs = {
    text: buildClipText(textEncoder, positions),
    unet: buildUnet(folder.unet),
    decoder: buildDecoder(autoencoder),
  }

  const sessions: Pick<Session<string>, 'release'>[] = []
  const open = async <Input extends string>(graph: BuiltGraph<Input>): Promise<Session<Input>> => {
    const session = await openSession(graph, options)
    sessions.push(session)
    return session
  }
  const release = async (): Promise<void> => {
    for (const session of sessions.splice(0)) await session.release()
  }

  try {
    // The largest goes first, so that its passing need for memory does not come on top of the others.
    const unet = await open(graphs.unet)
    const prompts = new PromptEncoder(tokenizer, await open(graphs.text), positions)
    const decoder = await open(graphs.decoder)
    return {
      folder,
      fingerprint: await fingerprint(folder),
      latentShape: (width, height) => [1, autoencoder.config.latent_channels, height / scale, width / scale],
      condition: (request) => condition(request, prompts, unet, folder.unet.config),
      decode: async (latents) => toPixels(await decoder.run({ latents })),
      preview: createPreviewer(autoencoder.config, decoder),
      release,
    }
  } catch (error) {
    await release()
    throw error
  }
}

/** Classifier-free guidance (Ho and Salimans 2022, arXiv:2207.12598), with both halves in one run. */
async function condition(
  { prompt, negativePrompt, guidance }: PictureRequest,
  prompts: PromptEncoder,
  unet: Session<UnetInput>,
  config: UnetConfig,
): Promise<Denoiser> {
  // A distilled model takes the guidance as an input and has no use for the negative half.
  const guided = guidance > 1 && !config.time_cond_proj_dim
  const batch = guided ? [negativePrompt, prompt] : [prompt]
  const text = await prompts.encode(batch)
  return async ({ data, shape }, timestep) => {
    const latents = { data: new Float32Array(batch.length * data.length), shape: shape.with(0, batch.length) }
    for (const row of batch.keys()) latents.data.set(data, row * data.length)
    const { data: output } = await unet.run({ latents, text, ...timeFeeds(config, timestep, guidance) })
    return guided
      ? mix([1 - guidance, output.subarray(0, data.length)], [guidance, output.subarray(data.length)])
      : output
  }
}
