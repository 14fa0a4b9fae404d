// Makes the registry's description of a model from what is on disk.
import { readFile, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { z } from 'zod'
import { decodeJson } from '../contract/decode.ts'
import { messageOf } from '../contract/errors.ts'
import { fields, integer } from '../contract/fields.ts'
import { LIMITS } from '../contract/limits.ts'
import { presetBody } from '../contract/requests.ts'
import { validate } from '../contract/validate.ts'
import { readDiffusersFolder } from './diffusers-folder.ts'
import { type Model, modelIdOf } from './registry.ts'

/** forge.json, an optional file beside model_index.json, says what the weights cannot. */
const hintsFile = fields({
  version: z.string().optional(),
  description: z.string().optional(),
  native_size: fields({ width: integer(LIMITS.size), height: integer(LIMITS.size) }).optional(),
  defaults: fields(
    presetBody.out.pick({ width: true, height: true, steps: true, guidance: true, scheduler: true }).shape,
  ).optional(),
  subjects: z.array(z.string()).optional(),
  known_words: z.array(z.string()).optional(),
})

async function readHints(folder: string): Promise<z.output<typeof hintsFile>> {
  try {
    return validate(hintsFile, decodeJson(await readFile(join(folder, 'forge.json'))))
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return {}
    throw new Error(`forge.json: ${messageOf(error)}`, { cause: error })
  }
}

const allowedSide = (side: number): number =>
  Math.min(
    Math.max(Math.ceil(side / LIMITS.size.multipleOf) * LIMITS.size.multipleOf, LIMITS.size.minimum),
    LIMITS.size.maximum,
  )

/** A model that cannot be run is described too, with its problem. */
export async function describeModel(name: string, location: string): Promise<Model> {
  const identity = { id: modelIdOf(name), name, location }
  try {
    if (!(await stat(location)).isDirectory()) {
      throw new Error('this version runs diffusers folders (with a model_index.json), not single files')
    }
    const { family, defaultSize, sizeMultiple, maxSteps, files } = await readDiffusersFolder(location)
    const hints = await readHints(location)
    const { width, height } = hints.native_size ?? defaultSize
    const usual = {
      width: allowedSide(width),
      height: allowedSide(height),
      steps: 25,
      guidance: 7.5,
      scheduler: 'dpmpp_2m_karras',
    } as const
    return {
      ...identity,
      kind: `${family}-checkpoint`,
      version: hints.version ?? 'unversioned',
      family,
      description: hints.description,
      subjects: hints.subjects,
      enabled: true,
      files,
      sampling: {
        defaults: { ...usual, ...hints.defaults },
        sizeMultiple,
        maxSteps,
        nativeSize: hints.native_size,
        knownWords: hints.known_words,
      },
    }
  } catch (error) {
    return {
      ...identity,
      kind: 'unknown',
      version: 'unversioned',
      enabled: false,
      files: [],
      problem: messageOf(error),
    }
  }
}
