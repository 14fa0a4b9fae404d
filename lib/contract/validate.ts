// Turns a schema's complaints into an error that names the field and the rule.
import { closest } from 'fastest-levenshtein'
import { z } from 'zod'
import { excerpt, invalidField, quote, ServiceError } from './errors.ts'

/** What other tools call our fields. Spelling distance alone would not find these. */
const SYNONYMS = new Map([
  ['cfg', 'guidance'],
  ['cfg_scale', 'guidance'],
  ['guidance_scale', 'guidance'],
  ['num_inference_steps', 'steps'],
  ['sampler', 'scheduler'],
  ['sampler_name', 'scheduler'],
  ['n', 'count'],
  ['batch_size', 'count'],
  ['num_images', 'count'],
  ['negative', 'negative_prompt'],
  ['size', 'width'],
  ['text', 'prompt'],
])

/** Job fields of the contract whose features do not exist yet. */
const RESERVED = new Set(['loras', 'vae', 'init_image', 'mask_image', 'strength', 'chain', 'post'])

export function nearest(word: string, known: string[]): string | undefined {
  return known.length > 0 ? closest(excerpt(word).toLowerCase(), known) : undefined
}

const described = new WeakMap<z.ZodType, Record<string, z.core.JSONSchema._JSONSchema>>()

function propertiesOf(schema: z.ZodType): Record<string, z.core.JSONSchema._JSONSchema> {
  const properties = described.get(schema) ?? z.toJSONSchema(schema, { io: 'input' }).properties ?? {}
  described.set(schema, properties)
  return properties
}

function unknownField(field: string, known: string[]): ServiceError {
  if (RESERVED.has(field)) return invalidField(field, 'is not supported by this version')
  const synonym = SYNONYMS.get(field.toLowerCase())
  const suggestion = synonym && known.includes(synonym) ? synonym : nearest(field, known)
  const message = `unknown field ${quote(field)}: the nearest known one is "${suggestion}"`
  return new ServiceError('invalid_input', message, { field: excerpt(field), suggestion })
}

export function validate<Schema extends z.ZodType>(schema: Schema, input: unknown): z.output<Schema> {
  const result = schema.safeParse(input)
  if (result.success) return result.data
  const properties = propertiesOf(schema)
  // A misspelt field also shows as a missing one; the misspelling is the cause.
  const stranger = result.error.issues.find((issue) => issue.code === 'unrecognized_keys')?.keys[0]
  if (stranger !== undefined) throw unknownField(stranger, Object.keys(properties))

  const [issue] = result.error.issues
  const field = issue?.path.join('.') || 'body'
  const rules = properties[field]
  const { minimum, maximum, multipleOf, maxLength, enum: allowed } = typeof rules === 'object' ? rules : {}
  throw invalidField(field, issue?.message ?? 'is invalid', {
    minimum,
    maximum,
    multiple_of: multipleOf,
    max_length: maxLength,
    allowed,
  })
}
