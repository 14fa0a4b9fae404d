// The size and cold import time of each Lambda bundle in cdk.out: npm run -s bench:bundles, after npm run synth.
import { execFileSync } from 'node:child_process'
import { readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { ROOT } from '../support/folders.ts'

const RUNS = 7
const IMPORT = `globalThis.awslambda = { streamifyResponse: (handler) => handler }
  const start = performance.now()
  await import('./index.mjs')
  console.log(performance.now() - start)`

const { Resources } = JSON.parse(readFileSync(join(ROOT, 'cdk.out/DreamForge.template.json'), 'utf8'))
for (const { Properties } of Object.values(Resources).filter(
  ({ Properties }) => Properties?.Handler === 'index.handler',
)) {
  const cwd = join(ROOT, 'cdk.out', `asset.${Properties.Code.S3Key.replace('.zip', '')}`)
  const variables = Object.entries(Properties.Environment.Variables)
  const env = Object.fromEntries(variables.map(([name, value]) => [name, typeof value === 'string' ? value : 'a-name']))
  const once = () => Number(execFileSync(process.execPath, ['--input-type=module', '--eval', IMPORT], { cwd, env }))
  const median = Array.from({ length: RUNS }, once).sort((a, b) => a - b)[RUNS >> 1]
  const megabytes = statSync(join(cwd, 'index.mjs')).size / 1e6
  console.log(`${Properties.Description.padEnd(28)} ${megabytes.toFixed(2)} MB  ${median.toFixed(0)} ms`)
}
