// Turns the engine's pixels into files.
import sharp, { type Sharp } from 'sharp'
import type { ImageFormat, Size } from '../../lib/contract/job.ts'
import type { Pixels } from '../engine/types.ts'
import { embedText } from './metadata.ts'

// No picture is seen twice, so libvips' cache would only hold memory.
sharp.cache(false)

const PREVIEW_SIDE = 192

const ENCODERS: Record<ImageFormat, (image: Sharp) => Sharp> = {
  png: (image) => image.png(),
  jpg: (image) => image.jpeg({ quality: 95, chromaSubsampling: '4:4:4' }),
  webp: (image) => image.webp({ quality: 95, smartSubsample: true }),
}

const open = ({ width, height, data }: Pixels): Sharp => sharp(data, { raw: { width, height, channels: 3 } })

/** Scales with nearest neighbour when the target's size is not that of the pixels. */
export async function encodeImage(
  pixels: Pixels,
  target: Size & { format: ImageFormat },
  parameters?: string,
): Promise<Buffer> {
  const scaled = open(pixels).resize(target.width, target.height, { kernel: 'nearest', fit: 'fill' })
  const file = await ENCODERS[target.format](scaled).toBuffer()
  return parameters === undefined ? file : embedText(file, target, parameters)
}

export function encodePreview(pixels: Pixels): Promise<Buffer> {
  return open(pixels)
    .resize(PREVIEW_SIDE, PREVIEW_SIDE, { fit: 'inside', withoutEnlargement: true })
    .jpeg({ quality: 70 })
    .toBuffer()
}
