// Parsers for the values of command-line options.
import { homedir } from 'node:os'
import { resolve } from 'node:path'
import { InvalidArgumentError, Option } from 'commander'
import type { z } from 'zod'

export function parsedBy<T>(schema: z.ZodType<T>): (text: string) => T {
  return (text) => {
    const result = schema.safeParse(text)
    if (!result.success) throw new InvalidArgumentError(`It ${result.error.issues[0]?.message}.`)
    return result.data
  }
}

/** npm runs a script in the package's folder, but a path means what it meant where it was typed. */
export function typedPath(text: string): string {
  if (text.trim() === '') throw new InvalidArgumentError('It must not be empty.')
  const viaOurScript = process.env.npm_package_name === 'dream-forge'
  // A shell leaves the ~ of --data=~/x as it is.
  return resolve((viaOurScript && process.env.INIT_CWD) || '.', text.replace(/^~(?=$|[/\\])/, homedir))
}

export const dataOption = (): Option =>
  new Option('--data <dir>', 'the folder that local mode keeps its state in')
    .argParser(typedPath)
    .default(resolve('.forge'), '.forge')
