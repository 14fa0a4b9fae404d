// npm run bench:demo -- [--sheet FILE]: how quickly and how well the service draws with sprite-mini.
import { parseArgs } from 'node:util'
import sharp from 'sharp'
import { pixelsOf } from '../support/client.ts'
import { trainingPictures } from '../support/sprites.ts'
import { median, quantile, rounded, startService, timed } from './measure.ts'

const { values } = parseArgs({ options: { sheet: { type: 'string' } } })
const SHEET = [
  ...[1, 2, 3, 4].map((seed) => ['a Red Apple', seed]),
  ...[
    'cactus, pixel art style',
    '16-bit gem stone sprite',
    'fox',
    'pizza',
    'penguin',
    'crown',
    'sunflower',
    'guitar',
    'octopus',
    'hamburger',
  ].map((prompt) => [prompt, 1]),
  ...[
    'teddy bear',
    'strawberry',
    'crystal ball',
    'owl',
    'light bulb',
    'dragon',
    'birthday cake',
    'camera',
    'lady beetle',
    'trophy',
  ].map((prompt) => [prompt, 2]),
].map(([prompt, seed], index) => ({ prompt, seed: index < 4 ? seed : index }))

async function contactSheet(client, file) {
  const [side, caption, columns] = [128, 22, 8]
  const cells = []
  for (const [index, request] of SHEET.entries()) {
    const [left, top] = [(index % columns) * side, Math.floor(index / columns) * (side + caption)]
    const label = `<svg width="${side}" height="${caption}"><text x="50%" y="14" font-family="sans-serif" font-size="10" text-anchor="middle">${request.prompt}</text></svg>`
    const { images } = await client.generate({ ...request, width: side, height: side })
    cells.push({ input: images[0], left, top }, { input: Buffer.from(label), left, top: top + side })
  }
  const create = {
    width: columns * side,
    height: (SHEET.length / columns) * (side + caption),
    channels: 3,
    background: 'white',
  }
  await sharp({ create }).composite(cells).png().toFile(file)
}

await using service = await startService()
const { client } = service
const training = await trainingPictures()
await client.generate({ prompt: 'red apple' })

const times = []
const pictures = []
for (const [seed, prompt] of training.names.entries())
  times.push(await timed(async () => pictures.push((await client.generate({ prompt, seed })).images[0])))
const misses = []
for (const [index, name] of training.names.entries()) {
  const nearest = training.nearestTo(await pixelsOf(pictures[index]))
  if (nearest !== name) misses.push(`${name} → ${nearest}`)
}
if (values.sheet) await contactSheet(client, values.sheet)

console.log(`Nearest to another thing: ${misses.join(', ') || 'none'}`)
console.table({
  names: pictures.length,
  'nearest to the right thing': pictures.length - misses.length,
  'share, %': rounded(100 * (1 - misses.length / pictures.length), 1),
  'submit to downloaded picture, median ms': Math.round(median(times)),
  '99th percentile, ms': Math.round(quantile(times, 0.99)),
})
