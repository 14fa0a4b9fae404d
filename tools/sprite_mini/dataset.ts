// The pictures that sprite-mini learns from: Fluent Emoji, each in a few poses on a few backgrounds.
// Run as a script, it writes them to the folder that train.py reads.
import { mkdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { icons, metadata } from '@iconify-json/fluent-emoji-flat'
import sharp from 'sharp'

export const SIZE = 64
const CATEGORIES = ['Activities', 'Animals & Nature', 'Food & Drink', 'Objects']

/** SVG transforms about the centre of the icon. */
export const POSES = ['scale(1)', 'rotate(14) scale(-0.9 0.9)']

export const BACKGROUNDS: [number, number, number][] = [
  [255, 255, 255],
  [186, 226, 255],
  [255, 236, 170],
  [196, 240, 200],
  [255, 206, 220],
  [220, 204, 255],
  [255, 210, 170],
  [170, 236, 230],
]

export interface Thing {
  name: string
  /** One RGBA picture per pose. */
  poses: Buffer[]
}

function render(body: string, pose: string): Promise<Buffer> {
  const svg = `<svg xmlns="http://www.w3.org/2000/svg" width="${SIZE}" height="${SIZE}" viewBox="0 0 32 32">
    <g transform="translate(16 16) ${pose} translate(-16 -16)">${body}</g></svg>`
  return sharp(Buffer.from(svg)).ensureAlpha().raw().toBuffer()
}

export async function renderThings(): Promise<Thing[]> {
  const things: Thing[] = []
  for (const id of CATEGORIES.flatMap((category) => metadata.categories?.[category] ?? [])) {
    const icon = icons.icons[id]
    if (!icon) throw new Error(`the icon set lists ${id} but has no picture of it`)
    // The set drops the ñ of "piñata" from its id.
    const name = id === 'piata' ? 'pinata' : id.replaceAll('-', ' ')
    things.push({ name, poses: await Promise.all(POSES.map((pose) => render(icon.body, pose))) })
  }
  return things
}

if (import.meta.main) {
  const folder = process.argv[2] ?? '.cache/sprite-mini'
  const things = await renderThings()
  const index = { size: SIZE, poses: POSES.length, backgrounds: BACKGROUNDS, names: things.map(({ name }) => name) }
  await mkdir(folder, { recursive: true })
  await writeFile(join(folder, 'index.json'), JSON.stringify(index))
  await writeFile(join(folder, 'pictures.rgba'), Buffer.concat(things.flatMap(({ poses }) => poses)))
}
