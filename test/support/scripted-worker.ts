// The real worker, on the scripted engine.
import { fileURLToPath } from 'node:url'
import { hostWorker } from '../../gpu-task/worker/host.ts'

await hostWorker(fileURLToPath(new URL('scripted-engine.ts', import.meta.url)))
