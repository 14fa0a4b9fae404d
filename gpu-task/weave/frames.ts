// Weave's framing: the 16-byte header, the error message, and cutting a byte stream into frames.

export const MAGIC = 0x57455645
export const PROTOCOL_VERSION = 1
export const HEADER_BYTES = 16
export const MAX_MESSAGE_BYTES = 10 * 1024 * 1024

export const GENERATE_REQUEST = 0x0001
export const ERROR = 0x00ff

export const WEAVE_ERRORS = {
  invalidMagic: 1,
  unsupportedVersion: 2,
  invalidModelId: 3,
  invalidPrompt: 4,
  invalidDimensions: 5,
  invalidSteps: 6,
  invalidCfg: 7,
  outOfMemory: 8,
  gpuError: 9,
  timeout: 10,
  internal: 99,
} as const

export interface Frame {
  type: number
  payload: Buffer
}

export class WeaveError extends Error {
  override readonly name = 'WeaveError'
  readonly code: number
  readonly status: number

  constructor(code: number, message: string, status = code <= WEAVE_ERRORS.invalidCfg ? 400 : 500) {
    super(message)
    this.code = code
    this.status = status
  }
}

/** The protocol has no code of its own for a message that is merely ill-formed. */
export const malformed = (message: string): WeaveError => new WeaveError(WEAVE_ERRORS.internal, message, 400)

export function encodeFrame(type: number, ...payload: Uint8Array[]): Buffer {
  const frame = Buffer.concat([Buffer.alloc(HEADER_BYTES), ...payload])
  if (frame.length > MAX_MESSAGE_BYTES)
    throw new RangeError(`a frame of ${frame.length} bytes passes ${MAX_MESSAGE_BYTES}`)
  frame.writeUInt32BE(MAGIC, 0)
  frame.writeUInt16BE(PROTOCOL_VERSION, 4)
  frame.writeUInt16BE(type, 6)
  frame.writeUInt32BE(frame.length - HEADER_BYTES, 8)
  return frame
}

export function encodeError(requestId: bigint, { status, code, message }: WeaveError): Buffer {
  const text = new Uint8Array(0xffff)
  const { written } = new TextEncoder().encodeInto(message, text)
  const fields = Buffer.alloc(18)
  fields.writeBigUInt64BE(requestId, 0)
  fields.writeUInt32BE(status, 8)
  fields.writeUInt32BE(code, 12)
  fields.writeUInt16BE(written, 16)
  return encodeFrame(ERROR, fields, text.subarray(0, written))
}

export function decodeError(payload: Buffer): WeaveError {
  if (payload.length < 18 || payload.length < 18 + payload.readUInt16BE(16))
    throw malformed('the error message is cut short')
  const message = payload.toString('utf8', 18, 18 + payload.readUInt16BE(16))
  return new WeaveError(payload.readUInt32BE(12), message, payload.readUInt32BE(8))
}

/** 0 when the payload is too short to have one. */
export const requestIdOf = (payload: Buffer): bigint => (payload.length >= 8 ? payload.readBigUInt64BE(0) : 0n)

function readHeader(header: Buffer): { type: number; length: number } {
  if (header.readUInt32BE(0) !== MAGIC) throw new WeaveError(WEAVE_ERRORS.invalidMagic, 'invalid magic number')
  const version = header.readUInt16BE(4)
  if (version !== PROTOCOL_VERSION) {
    const fault = version > PROTOCOL_VERSION ? 'not supported (max' : 'too old (min'
    throw new WeaveError(
      WEAVE_ERRORS.unsupportedVersion,
      `Protocol version ${version}.0 ${fault}: ${PROTOCOL_VERSION}.0)`,
    )
  }
  const length = header.readUInt32BE(8)
  if (length === 0 || length > MAX_MESSAGE_BYTES - HEADER_BYTES) {
    throw malformed(`payload_len must be from 1 to ${MAX_MESSAGE_BYTES - HEADER_BYTES}, not ${length}`)
  }
  if (header.readUInt32BE(12) !== 0) throw malformed('the reserved field must be 0')
  return { type: header.readUInt16BE(6), length }
}

/** Collects frames from bytes that may be split or joined anywhere. After it throws, the stream is unusable. */
export class FrameReader {
  #chunks: Buffer[] = []
  #size = 0
  #header: { type: number; length: number } | undefined;

  *push(chunk: Buffer): Generator<Frame> {
    this.#chunks.push(chunk)
    this.#size += chunk.length
    while (this.#size >= (this.#header?.length ?? HEADER_BYTES)) {
      const header = this.#header
      this.#header = header ? undefined : readHeader(this.#take(HEADER_BYTES))
      if (header) yield { type: header.type, payload: this.#take(header.length) }
    }
  }

  #take(length: number): Buffer {
    const [only] = this.#chunks
    const all = only && this.#chunks.length === 1 ? only : Buffer.concat(this.#chunks)
    this.#chunks = length < all.length ? [all.subarray(length)] : []
    this.#size -= length
    return all.subarray(0, length)
  }
}
