// The forge command.
import { Command } from 'commander'
import { messageOf } from '../contract/errors.ts'
import { VERSION } from '../runtime/version.ts'
import { doctorCommand } from './doctor.ts'
import { keysCommand } from './keys.ts'
import { modelsCommand } from './models.ts'
import { serveCommand } from './serve.ts'

export async function runForge(argv: string[]): Promise<void> {
  const program = new Command('forge').description('Dream Forge, a text-to-image service').version(VERSION)
  for (const command of [serveCommand, keysCommand, modelsCommand, doctorCommand]) program.addCommand(command)
  try {
    await program.parseAsync(argv)
  } catch (error) {
    console.error(`forge: ${messageOf(error)}`)
    process.exitCode = 1
  }
}
