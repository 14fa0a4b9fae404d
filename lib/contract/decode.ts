// Reads JSON as editors and shells really save it, or says why it cannot.
import { messageOf, quote, ServiceError } from './errors.ts'
import { LIMITS } from './limits.ts'

export function unreadable(message: string, details = {}): ServiceError {
  return new ServiceError('invalid_input', message, details, { status: 400 })
}

/** JSON starts with an ASCII character, so its zero bytes give UTF-16 away even without a byte-order mark. */
function markedEncoding([a, b, c, d]: Uint8Array): string | undefined {
  if (a === 0xef && b === 0xbb && c === 0xbf) return 'utf-8'
  if ((a === 0 && b === 0) || (c === 0 && d === 0)) throw unreadable('the text looks like UTF-32: use UTF-8')
  if ((a === 0xff && b === 0xfe) || b === 0) return 'utf-16le'
  if ((a === 0xfe && b === 0xff) || a === 0) return 'utf-16be'
  return undefined
}

function decodeAs(encoding: string, bytes: Uint8Array): string | undefined {
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes)
  } catch (error) {
    if (error instanceof RangeError) throw unreadable(`the charset ${quote(encoding)} is unknown: use UTF-8`)
    return undefined
  }
}

export function decodeText(bytes: Uint8Array, declaredCharset?: string): string {
  const encoding = markedEncoding(bytes) ?? declaredCharset ?? 'utf-8'
  const text = decodeAs(encoding, bytes)
  if (text === undefined) {
    throw unreadable(
      `the text is not valid ${encoding.toUpperCase()}: save it as UTF-8, or name its charset in Content-Type`,
    )
  }
  return text.replace(/^\ufeff+/, '')
}

const MISTAKES: [RegExp, string][] = [
  [/^'/, "it is wrapped in single quotes, which Windows' cmd passes on: send it from a file, with curl -d @job.json"],
  [/^[\w%]+=/, 'it is form data: send JSON, such as {"prompt":"red apple"}'],
  [/^--/, 'it is multipart form data: send JSON, such as {"prompt":"red apple"}'],
  [/^\{\s*[“”„]/, 'it has curly quotes where JSON needs straight ones'],
  [/^\{\s*['\w]/, 'names need double quotes, and a shell may have removed them'],
]

function parse(text: string): unknown {
  if (text === '') throw unreadable('there is no JSON: the text is empty')
  try {
    return JSON.parse(text)
  } catch (error) {
    const cause = MISTAKES.find(([pattern]) => pattern.test(text))?.[1] ?? messageOf(error).toWellFormed()
    throw unreadable(`the text is not JSON: ${cause}`)
  }
}

export function decodeJson(bytes: Uint8Array, declaredCharset?: string): unknown {
  return parse(decodeText(bytes, declaredCharset).trim())
}

/** Refuses a value that nests deeper or lists more than the limits allow. */
export function checkShape(value: unknown, depth = 1): void {
  if (typeof value !== 'object' || value === null) return
  if (depth > LIMITS.nesting) {
    throw new ServiceError('invalid_input', `the body may nest at most ${LIMITS.nesting} levels deep`, {
      limit: LIMITS.nesting,
    })
  }
  const children = Object.values(value)
  if (children.length > LIMITS.listLength) {
    const limit = LIMITS.listLength
    throw new ServiceError('invalid_input', `an array or object may have at most ${limit} entries`, { limit })
  }
  for (const child of children) checkShape(child, depth + 1)
}
