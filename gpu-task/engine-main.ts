// The engine process. A worker starts it with the device, the threads and the memory budget in GB as arguments.
import { Engine } from './engine/engine.ts'
import { hostEngine } from './weave/host.ts'

const [device, threads, memoryGb] = process.argv.slice(2)

await hostEngine(async () => {
  const engine = new Engine({
    device: device === 'cuda' ? 'cuda' : 'cpu',
    threads: Number(threads),
    memoryBudgetBytes: memoryGb ? Number(memoryGb) * 1e9 : undefined,
  })
  await engine.check()
  return engine
})
