import { spawnSync } from 'node:child_process'
import { copyFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { ROOT, scratchFolder } from '../support/folders.ts'

const RUNTIME = join(ROOT, 'node_modules/onnxruntime-node/bin/napi-v6/linux', process.arch)

test.runIf(process.platform === 'linux')("the image's build fails unless the provider's libraries resolve", () => {
  using folder = scratchFolder()
  const check = () => spawnSync('sh', [join(ROOT, 'gpu-task/check-provider.sh'), folder.path], { encoding: 'utf8' })
  expect(check()).toMatchObject({ status: 1, stderr: expect.stringContaining('is missing') })
  // The Node binding stands in for the provider: it too links a library that the system does not have.
  copyFileSync(join(RUNTIME, 'onnxruntime_binding.node'), join(folder.path, 'libonnxruntime_providers_cuda.so'))
  expect(check()).toMatchObject({ status: 1, stderr: expect.stringContaining('libonnxruntime.so.1 => not found') })
  symlinkSync(join(RUNTIME, 'libonnxruntime.so.1'), join(folder.path, 'libonnxruntime.so.1'))
  expect(check().status).toBe(0)
})
