// Adds a local model to a deployment: checks it, uploads it, and only then registers it.
import { createReadStream } from 'node:fs'
import { join } from 'node:path'
import type { S3Client } from '@aws-sdk/client-s3'
import { Upload } from '@aws-sdk/lib-storage'
import { describeModel } from './describe.ts'
import type { Model, ModelFile, Registry } from './registry.ts'
import { digestOf, MODEL_PREFIX, ModelStore, objectOf, PART_BYTES, sha256Of } from './store.ts'

export interface Destination {
  s3: S3Client
  bucket: string
  registry: Registry
  onUpload?: (file: ModelFile) => void
}

/** Files that are in the bucket already are not sent again, so running it twice finishes an upload that was cut. */
export async function addModel(name: string, folder: string, to: Destination): Promise<Model> {
  const local = await describeModel(name, folder)
  if (local.problem) throw new Error(`${folder} cannot be added: ${local.problem}`)
  const files: ModelFile[] = []
  for (const file of local.files) files.push({ ...file, sha256: await sha256Of(join(folder, file.path)) })
  const model = { ...local, files, location: `s3://${to.bucket}/${MODEL_PREFIX}${digestOf(files)}/` }

  const store = new ModelStore(to.s3)
  for (const file of files) {
    if (await store.has(model, file)) continue
    to.onUpload?.(file)
    const params = { ...objectOf(model, file), Body: createReadStream(join(folder, file.path)) }
    await new Upload({ client: to.s3, params, partSize: PART_BYTES }).done()
  }
  await to.registry.save(model)
  return model
}
