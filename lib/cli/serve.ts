// forge serve: the whole service on this machine.
import { Command } from 'commander'
import { integer } from '../contract/fields.ts'
import type { LocalOptions } from '../local/service.ts'
import { dataOption, parsedBy, typedPath } from './options.ts'

type Flags = Pick<LocalOptions, 'port' | 'data' | 'models' | 'workers' | 'auth'>

async function serve(flags: Flags): Promise<void> {
  // Listening goes on while stopping, because under npm one Ctrl-C arrives twice.
  const interrupted = Promise.withResolvers<void>()
  let stopping = false
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.on(signal, () => {
      stopping = true
      interrupted.resolve()
    })
  }
  const { startLocalService } = await import('../local/service.ts')
  const service = await startLocalService({ ...flags, environment: process.env }).catch((error) => {
    // Ctrl-C reaches a worker that is still starting too.
    if (!stopping) throw error
  })
  if (!service) return
  const tip = flags.auth
    ? `Make a key: npm run -s forge -- keys create --tenant default --data ${JSON.stringify(flags.data)}`
    : `Try: curl ${service.url}/v1/jobs -d '{"prompt":"red apple"}'`
  console.log(`Dream Forge is ready at ${service.url}\nData is kept in ${flags.data}\n${tip}`)
  await interrupted.promise
  await service.stop()
  console.log('Dream Forge has stopped. Unfinished jobs go on at the next start.')
}

export const serveCommand = new Command('serve')
  .description('run the whole service on 127.0.0.1')
  .option(
    '--port <number>',
    'the port to listen on; 0 picks a free one',
    parsedBy(integer({ minimum: 0, maximum: 65_535 })),
    8787,
  )
  .addOption(dataOption())
  .option('--models <dir>', 'a folder of models, each registered under its name', typedPath)
  .option('--workers <number>', 'how many jobs run at once', parsedBy(integer({ minimum: 0, maximum: 64 })), 1)
  .option('--auth', 'require API keys', false)
  .action(serve)
