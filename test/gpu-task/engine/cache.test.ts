import { expect, test } from 'vitest'
import { PipelineCache } from '../../../gpu-task/engine/pipelines/cache.ts'
import { modelPath } from '../../fixtures/model-folders.ts'

function recordingCache() {
  const events: string[] = []
  const cache = new PipelineCache(async (folder) => {
    const name = folder.unet.weights.path.match(/tiny-(\w+)\/unet/)[1]
    events.push(`load ${name}`)
    return { folder, release: async () => void events.push(`release ${name}`) }
  })
  const use = (name: string, work = async () => {}) => cache.use(modelPath(`tiny-${name}`), work)
  return { events, cache, use }
}

test('keeps the two most recently used models, and makes room before loading a third', async () => {
  const { events, use } = recordingCache()
  for (const name of ['sd1', 'sd2', 'sd1', 'lcm', 'sd1']) await use(name)
  expect(events).toEqual(['load sd1', 'load sd2', 'release sd2', 'load lcm'])
})

test('loads once for pictures that arrive together, and evicts nothing for a folder it cannot read', async () => {
  const { events, use } = recordingCache()
  await Promise.all([use('sd1'), use('sd1'), use('sd2')])
  await expect(use('absent')).rejects.toMatchObject({ kind: 'model' })
  expect(events).toEqual(['load sd1', 'load sd2'])
})

test('releases a model that is in use only when its picture ends', async () => {
  const { events, cache, use } = recordingCache()
  await use('sd1', async () => {
    await cache.clear()
    events.push('picture ends')
  })
  expect(events).toEqual(['load sd1', 'picture ends', 'release sd1'])
})
