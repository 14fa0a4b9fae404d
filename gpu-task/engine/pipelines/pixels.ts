// From a decoder's output to 8-bit pixels, refusing numbers that would pass for black.
import type { Tensor } from '../graph/runtime.ts'
import { EngineError, type Pixels } from '../types.ts'

export function requireFinite(values: Float32Array, source: string): void {
  if (values.every(Number.isFinite)) return
  throw new EngineError(
    'nan',
    `${source} gave values that are not finite. The weights may be damaged, a LoRA too strong, or float16 too narrow.`,
  )
}

/** Takes [1, 3, height, width] with colours from -1 to 1. */
export function toPixels({ data: planes, shape: [, , height = 0, width = 0] }: Tensor): Pixels {
  requireFinite(planes, 'Decoding')
  const area = width * height
  // This array type clamps, and rounds ties to even as numpy does.
  const data = new Uint8ClampedArray(3 * area)
  for (let channel = 0; channel < 3; channel++) {
    for (let i = 0; i < area; i++) data[3 * i + channel] = ((planes[channel * area + i] as number) + 1) * 127.5
  }
  return { width, height, data: new Uint8Array(data.buffer) }
}
