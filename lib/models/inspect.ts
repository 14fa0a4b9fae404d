// Says what a file or folder is and what it can do, from headers and configs alone.

import { LIMITS } from '../contract/limits.ts'
import { BETA_SCHEDULERS, type SchedulerName } from '../contract/schedulers.ts'
import { readDiffusersFolder } from './diffusers-folder.ts'

export type Family = 'sd1' | 'sd2' | 'sdxl' | 'sd3'

export type Inspection = {
  /** The real folder or file to load and copy, such as the snapshot of a cache. */
  root: string
  /** Everything the engine reads, relative to the root. For a single file, its base name. */
  files: { path: string; size: number }[]
} & (
  | {
      kind: 'checkpoint'
      family: Family
      defaults: { width: number; height: number; steps: number; guidance: number; scheduler: SchedulerName }
      schedulers: SchedulerName[]
      sizeMultiple: number
      maxSize: number
      /** Only for schedulers that allow fewer steps than the API does. */
      maxSteps: Partial<Record<SchedulerName, number>>
      latentChannels: number
      notes: string[]
    }
  | { kind: 'lora'; family: Family | undefined }
  | { kind: 'vae'; latentChannels: number }
)

export async function inspectModel(path: string, _name?: string): Promise<Inspection> {
  const { family, files, defaultSize, sizeMultiple, maxSteps, autoencoder } = await readDiffusersFolder(path)
  return {
    root: path,
    files,
    kind: 'checkpoint',
    family,
    defaults: { ...defaultSize, steps: 25, guidance: 7.5, scheduler: 'dpmpp_2m_karras' },
    schedulers: BETA_SCHEDULERS,
    sizeMultiple,
    maxSize: LIMITS.size.maximum,
    maxSteps,
    latentChannels: autoencoder.config.latent_channels,
    notes: [],
  }
}
