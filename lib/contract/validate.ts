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
  ['url', 'ref'],
])

/** Job fields of the contract whose features do not exist yet. */
const RESERVED = new Set(['init_image', 'mask_image', 'strength', 'chain', 'post'])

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

const choosers = new WeakMap<z.ZodType, (input: unknown) => z.ZodType>()

/** A union whose errors are those of the one option that `choose` picks for the input. */
export function either<const Options extends [z.ZodType, ...z.ZodType[]]>(
  options: Options,
  choose: (input: unknown) => Options[number],
) {
  const union = z.union(options)
  choosers.set(union, choose)
  return union
}

export function validate<Schema extends z.ZodType>(given: Schema, input: unknown): z.output<Schema> {
  const schema = (choosers.get(given)?.(input) ?? given) as Schema
  const result = schema.safeParse(input)
  if (result.success) return result.data
  const properties = propertiesOf(schema)
  // A misspelt field also shows as a missing one; the misspelling is the cause.
  const strangers = result.error.issues.find((issue) => issue.code === 'unrecognized_keys')
  if (strangers) {
    const {
      path,
      keys: [key = ''],
    } = strangers
    if (path.length === 0) throw unknownField(key, Object.keys(properties))
    throw invalidField(path.join('.'), `has the unknown field ${quote(key)}`)
  }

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
