// What sampling needs from a loaded model, whatever its family.
import type { DiffusersFolder } from '../../../lib/models/diffusers-folder.ts'
import type { Tensor } from '../graph/runtime.ts'
import type { PictureRequest, Pixels } from '../types.ts'
import type { Previewer } from './preview.ts'

/** The model's guided prediction for one picture's latents. */
export type Denoiser = (latents: Tensor, timestep: number) => Promise<Float32Array>

/** Holds nothing that belongs to one picture, so pictures may share it. */
export interface Pipeline {
  folder: DiffusersFolder
  /** Tells one set of weights from another, and is the same on every machine. */
  fingerprint: string
  latentShape(width: number, height: number): number[]
  /** Encodes the prompts. */
  condition(request: PictureRequest): Promise<Denoiser>
  decode(latents: Tensor): Promise<Pixels>
  preview: Previewer
  release(): Promise<void>
}
