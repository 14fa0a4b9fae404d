// Reads a request's JSON body within the size limit, whatever its Content-Type claims.
import { gunzipSync } from 'node:zlib'
import { checkShape, decodeJson, unreadable } from '../../lib/contract/decode.ts'
import { quote, ServiceError } from '../../lib/contract/errors.ts'
import { LIMITS } from '../../lib/contract/limits.ts'

function tooLarge(when: string): ServiceError {
  return new ServiceError('payload_too_large', `the body may be at most ${LIMITS.bodyBytes} bytes${when}`, {
    limit: LIMITS.bodyBytes,
  })
}

async function readBytes(request: Request): Promise<Buffer> {
  if (Number(request.headers.get('content-length')) > LIMITS.bodyBytes) throw tooLarge('')
  const chunks: Uint8Array[] = []
  let size = 0
  try {
    // Cancelling would cut the connection before the refusal is sent.
    for await (const chunk of request.body?.values({ preventCancel: true }) ?? []) {
      size += chunk.length
      if (size > LIMITS.bodyBytes) break
      chunks.push(chunk)
    }
  } catch {
    throw unreadable('the connection ended before the body did')
  }
  if (size > LIMITS.bodyBytes) throw tooLarge('')
  return Buffer.concat(chunks)
}

function decompress(bytes: Buffer, encoding = 'identity'): Buffer {
  if (!['identity', 'gzip', 'x-gzip'].includes(encoding)) {
    throw unreadable(`Content-Encoding ${quote(encoding)} is not supported: use gzip or none`)
  }
  if (encoding === 'identity' && !(bytes[0] === 0x1f && bytes[1] === 0x8b)) return bytes
  try {
    return gunzipSync(bytes, { maxOutputLength: LIMITS.bodyBytes })
  } catch (error) {
    throw error instanceof RangeError ? tooLarge(' after decompression') : unreadable('the body is not valid gzip')
  }
}

export async function readBody(request: Request, optional = false): Promise<unknown> {
  const bytes = await readBytes(request)
  if (optional && bytes.length === 0) return {}
  const charset = /;\s*charset\s*=\s*"?([^";\s]+)/i.exec(request.headers.get('content-type') ?? '')?.[1]
  const encoding = request.headers.get('content-encoding')?.trim().toLowerCase() || undefined
  const value = decodeJson(decompress(bytes, encoding), charset)
  checkShape(value)
  return value
}
