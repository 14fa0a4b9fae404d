// Tells models apart without reading gigabytes: their settings, and samples from across each weight file.
import { createHash } from 'node:crypto'
import { open } from 'node:fs/promises'
import type { DiffusersFolder } from '../../../lib/models/diffusers-folder.ts'

const SAMPLES = 16
const SAMPLE_BYTES = 4096

export async function fingerprint({ files, scheduler, textEncoder, unet }: DiffusersFolder): Promise<string> {
  const hash = createHash('sha256').update(JSON.stringify([files, scheduler, textEncoder.config, unet.config]))
  for (const { weights } of [textEncoder, unet]) {
    await using file = await open(weights.path)
    for (let sample = 0; sample < SAMPLES; sample++) {
      const position = Math.floor((weights.size * sample) / SAMPLES)
      hash.update((await file.read(Buffer.alloc(SAMPLE_BYTES), 0, SAMPLE_BYTES, position)).buffer)
    }
  }
  return hash.digest('hex')
}
