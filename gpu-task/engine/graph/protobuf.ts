// Writes the three protobuf wire types that an ONNX model needs.

export function integerField(field: number, value: number): Buffer {
  return Buffer.from([...varint(field << 3), ...varint(value)])
}

export function floatField(field: number, value: number): Buffer {
  const bytes = Buffer.alloc(4)
  bytes.writeFloatLE(value)
  return Buffer.from([...varint((field << 3) | 5), ...bytes])
}

/** A string, raw bytes, or a message given as its fields. */
export function bytesField(field: number, value: string | Uint8Array | Uint8Array[]): Buffer {
  const body = typeof value === 'string' ? Buffer.from(value) : Array.isArray(value) ? Buffer.concat(value) : value
  return Buffer.concat([Buffer.from([...varint((field << 3) | 2), ...varint(body.length)]), body])
}

function varint(value: number): number[] {
  const bytes: number[] = []
  let rest = BigInt.asUintN(64, BigInt(value))
  for (; rest > 0x7fn; rest >>= 7n) bytes.push(Number(rest & 0x7fn) | 0x80)
  return [...bytes, Number(rest)]
}
