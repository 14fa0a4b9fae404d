// Reads a stored tensor into memory as float32.
import { readSync } from 'node:fs'
import type { Dtype, StoredTensor } from '../../../lib/models/safetensors.ts'

/** Looking a half up is several times quicker than converting it. */
const HALVES = new Float32Array(new Float16Array(Uint16Array.from({ length: 2 ** 16 }, (_, bits) => bits).buffer))

const CONVERTERS: Partial<Record<Dtype, (bytes: ArrayBuffer) => Float32Array>> = {
  F32: (bytes) => new Float32Array(bytes),
  F16(bytes) {
    const halves = new Uint16Array(bytes)
    const values = new Float32Array(halves.length)
    for (let i = 0; i < halves.length; i++) values[i] = HALVES[halves[i] as number] as number
    return values
  },
  BF16: (bytes) => new Float32Array(new Uint32Array(new Uint16Array(bytes)).map((bits) => bits << 16).buffer),
  F64: (bytes) => new Float32Array(new Float64Array(bytes)),
  I32: (bytes) => new Float32Array(new Int32Array(bytes)),
  I64: (bytes) => Float32Array.from(new BigInt64Array(bytes), Number),
}

/** Synchronous, because a LoRA is thousands of small tensors and the engine's process has nothing else to do. */
export function readFloats(descriptor: number, { dtype, offset, length }: StoredTensor): Float32Array {
  const convert = CONVERTERS[dtype]
  if (!convert) throw new Error(`a tensor of type ${dtype} cannot be read as numbers`)
  const bytes = new Uint8Array(length)
  if (readSync(descriptor, bytes, 0, length, offset) < length) throw new Error('the file is cut off; download it again')
  return convert(bytes.buffer)
}
