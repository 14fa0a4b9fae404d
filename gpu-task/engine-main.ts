// The engine process. A worker starts it with the device and the number of threads as arguments.
import { Engine } from './engine/engine.ts'
import { hostEngine } from './weave/host.ts'

const [device, threads] = process.argv.slice(2)

await hostEngine(async () => {
  const engine = new Engine({ device: device === 'cuda' ? 'cuda' : 'cpu', threads: Number(threads) })
  await engine.check()
  return engine
})
