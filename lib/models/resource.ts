// A model as the API shows it.
import { z } from 'zod'
import { LIMITS } from '../contract/limits.ts'
import { jobBody } from '../contract/requests.ts'
import type { ModelResource } from '../contract/resources.ts'
import { type Model, modelIdOf, type Sampling } from './registry.ts'

const MODEL_FIELDS = ['prompt', 'negative_prompt', 'width', 'height', 'steps', 'guidance', 'scheduler', 'seed', 'count']

/** The schema that validates jobs, narrowed to one model and with its defaults. */
function parametersSchema({ defaults, sizeMultiple, nativeSize, maxSteps }: Sampling): Record<string, unknown> {
  const { properties = {}, $schema } = z.toJSONSchema(jobBody, { io: 'input' })
  const multipleOf = nativeSize ? LIMITS.size.multipleOf : Math.max(sizeMultiple, LIMITS.size.multipleOf)
  const narrowed: Record<string, object> = {
    width: { default: defaults.width, multipleOf },
    height: { default: defaults.height, multipleOf },
    steps: { default: defaults.steps },
    guidance: { default: defaults.guidance },
    scheduler: { default: defaults.scheduler },
    count: { default: 1 },
  }
  const stepRules = Object.entries(maxSteps)
    .filter(([, maximum]) => maximum < LIMITS.steps.maximum)
    .map(([scheduler, maximum]) => ({
      not: {
        properties: { scheduler: { const: scheduler }, steps: { exclusiveMinimum: maximum } },
        required: ['scheduler', 'steps'],
      },
    }))
  return {
    $schema,
    type: 'object',
    required: ['prompt'],
    properties: Object.fromEntries(
      MODEL_FIELDS.map((field) => [field, Object.assign({}, properties[field], narrowed[field])]),
    ),
    ...(stepRules.length > 0 && { allOf: stepRules }),
  }
}

export function modelResourceOf(model: Model, defaultModel: string): ModelResource {
  const { id, name, kind, version, family, description, subjects, enabled, files, sampling, problem } = model
  return {
    id,
    name,
    kind,
    version,
    installed: sampling !== undefined,
    enabled,
    default: id === defaultModel || id === modelIdOf(defaultModel),
    parameters_schema: sampling ? parametersSchema(sampling) : {},
    problem,
    family,
    description,
    native_size: sampling?.nativeSize,
    subjects,
    capabilities: sampling ? ['text_to_image'] : [],
    files,
  }
}
