// forge models: adds, lists, enables, disables and removes the models of a data folder or a deployment.
import { Command, Option } from 'commander'
import { text } from '../contract/fields.ts'
import { LIMITS } from '../contract/limits.ts'
import { looksLikeRef } from '../contract/model-ref.ts'
import type { ModelResource } from '../contract/resources.ts'
import type { AddFlags, Catalogue } from './catalogue.ts'
import { dataOption, parsedBy, typedPath } from './options.ts'

interface Flags {
  data: string
  stack?: string
  json?: boolean
}

function rowOf({ name, kind, files, installed, enabled, problem }: ModelResource): string {
  const megabytes = `${Math.ceil(files.reduce((sum, { size }) => sum + size, 0) / 1e6)} MB`
  const state = installed ? (enabled ? 'enabled' : 'disabled') : 'broken'
  return [state.padEnd(8), kind.padEnd(15), megabytes.padStart(8), JSON.stringify(name), problem ?? '']
    .join('  ')
    .trimEnd()
}

async function run(
  flags: Flags,
  use: (catalogue: Catalogue) => Promise<ModelResource | ModelResource[]>,
  done = '',
): Promise<void> {
  const { Catalogue } = await import('./catalogue.ts')
  await using opened = new AsyncDisposableStack()
  const result = await use(await Catalogue.open(flags, opened))
  if (flags.json) console.log(JSON.stringify(result))
  else
    console.log(
      Array.isArray(result)
        ? result.map(rowOf).join('\n') || 'There are no models.'
        : `${done} ${result.name} (${result.id})`,
    )
}

export const modelsCommand = new Command('models').description('manage checkpoints, LoRAs and VAEs')

const subcommand = (name: string, description: string): Command =>
  modelsCommand
    .command(name)
    .description(description)
    .addOption(dataOption())
    .addOption(
      new Option('--stack <name>', "a deployment's stack, reached with your AWS credentials").conflicts('data'),
    )
    .option('--json', 'print JSON')

subcommand('add', 'register a model that is on this machine, or download one')
  .argument('<source>', 'a file or folder, hf:repo[@revision][#file], civitai:id[@version], or an https or s3 URL')
  .option(
    '--name <name>',
    "what jobs call it (default: its file's or repository's name)",
    parsedBy(text(LIMITS.nameCharacters)),
  )
  .option('--force', 'replace any model of the same name')
  .option('--sha256 <hex>', 'what a download of one file must hash to')
  .option('--no-t5', "leave SD 3's largest text encoder out of a download")
  .option('--verify-only', "download nothing: check the installed model's files against their hashes")
  .action((source: string, flags: Flags & AddFlags) =>
    run(
      flags,
      (catalogue) =>
        looksLikeRef(source) ? catalogue.download(source, flags) : catalogue.addPath(typedPath(source), flags),
      flags.verifyOnly ? 'Verified' : 'Added',
    ),
  )

subcommand('list', 'list every model').action((flags: Flags) => run(flags, (catalogue) => catalogue.list()))

const CHANGES = [
  [
    'enable',
    'let jobs use a model',
    'Enabled',
    (catalogue: Catalogue, model: string) => catalogue.setEnabled(model, true),
  ],
  [
    'disable',
    'refuse new jobs for a model',
    'Disabled',
    (catalogue: Catalogue, model: string) => catalogue.setEnabled(model, false),
  ],
  [
    'remove',
    "forget a model, and delete the service's own copy of it",
    'Removed',
    (catalogue: Catalogue, model: string) => catalogue.remove(model),
  ],
] as const

for (const [name, description, done, change] of CHANGES) {
  subcommand(name, description)
    .argument('<model>', 'its name or id')
    .action((model: string, flags: Flags) => run(flags, (catalogue) => change(catalogue, model.trim()), done))
}
