// forge models: puts models into a deployment.
import { basename } from 'node:path'
import { Command } from 'commander'
import { createS3Client } from '../aws/clients.ts'
import { text } from '../contract/fields.ts'
import { LIMITS } from '../contract/limits.ts'
import { Registry } from '../models/registry.ts'
import { parsedBy, typedPath } from './options.ts'

/** For one part of a file, on a slow line. */
const UPLOAD_TIMEOUT_MS = 15 * 60_000

export const modelsCommand = new Command('models').description("manage a deployment's models")

modelsCommand
  .command('add')
  .description('upload a diffusers folder and register it, in place of any model of the same name')
  .argument('<folder>', 'the folder that holds model_index.json', typedPath)
  .requiredOption('--stack <name>', "the deployment's CloudFormation stack, reached with your AWS credentials")
  .option('--name <name>', "what jobs call it (default: the folder's name)", parsedBy(text(LIMITS.nameCharacters)))
  .option('--json', 'print JSON')
  .action(async (folder: string, flags: { stack: string; name?: string; json?: boolean }) => {
    const { findDeployment } = await import('../deployment/deployment.ts')
    const { addModel } = await import('../models/add.ts')
    const { manifest, table } = await findDeployment(process.env, flags.stack.trim())
    const { id, name, location, files } = await addModel(flags.name ?? basename(folder), folder, {
      s3: createS3Client(process.env, UPLOAD_TIMEOUT_MS),
      bucket: manifest.modelBucket,
      registry: new Registry(table),
      onUpload: ({ path, size }) => console.error(`Uploading ${path} (${(size / 1e6).toFixed(1)} MB)`),
    })
    console.log(flags.json ? JSON.stringify({ id, name, location, files }) : `Added ${name} (${id})`)
  })
