// Registers the bundled model and those in the --models folder.
import { existsSync } from 'node:fs'
import { readdir, stat } from 'node:fs/promises'
import { basename, extname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { messageOf } from '../contract/errors.ts'
import { describeModel } from '../models/describe.ts'
import type { Model } from '../models/registry.ts'
import type { Services } from '../runtime/services.ts'

const BUNDLED = fileURLToPath(new URL('../../models', import.meta.url))
const MODEL_FILE = /\.(safetensors|ckpt|bin|pt|pth|gguf|onnx)$/i

async function modelsIn(folder: string): Promise<Model[]> {
  if (existsSync(join(folder, 'model_index.json'))) return [await describeModel(basename(folder), folder)]
  const names = await readdir(folder).catch((error) => {
    throw new Error(`the models folder cannot be read: ${messageOf(error)}`, { cause: error })
  })
  const models: Model[] = []
  for (const name of names.filter((entry) => !entry.startsWith('.') && entry !== '__MACOSX').sort()) {
    const path = join(folder, name)
    // A link that leads nowhere is listed too, with that as its problem.
    const isFile = (await stat(path).catch(() => undefined))?.isFile()
    if (!isFile || MODEL_FILE.test(name))
      models.push(await describeModel(isFile ? basename(name, extname(name)) : name, path))
  }
  return models
}

export async function registerModels({ registry, logger }: Services, folder: string | undefined): Promise<void> {
  const found = new Map<string, Model>()
  for (const model of [...(await modelsIn(BUNDLED)), ...(folder ? await modelsIn(folder) : [])]) {
    if (model.problem) logger.warn('a model cannot be used', { model: model.name, problem: model.problem })
    const namesake = found.get(model.id)
    if (namesake) logger.warn('two models have the same name', { locations: [namesake.location, model.location] })
    if (!namesake?.sampling || model.sampling) found.set(model.id, model)
  }
  // Those of earlier runs stay while their files do, so a queued job does not depend on how the service is restarted.
  for (const { id, name, location } of await registry.list()) {
    if (!found.has(id)) found.set(id, await describeModel(name, location))
  }
  for (const model of found.values()) await registry.save(model)
}
