import exifr from 'exifr'
import sharp from 'sharp'
import { expect, test } from 'vitest'
import { encodeImage } from '../../../gpu-task/imaging/encode.ts'
import { parametersText } from '../../../gpu-task/imaging/parameters.ts'
import { pixelsOf } from '../../support/client.ts'

const pixels = { width: 2, height: 2, data: Uint8Array.from([255, 0, 0, 0, 255, 0, 0, 0, 255, 9, 9, 9]) }
const size = { width: 64, height: 64 }

async function readText(file) {
  const { format, comments, exif } = await sharp(file).metadata()
  if (format === 'png') return comments?.find(({ keyword }) => keyword === 'parameters')?.text
  if (!exif) return undefined
  const { userComment } = await exifr.parse(exif.subarray(exif.indexOf('MM')), { userComment: true })
  expect(Buffer.from(userComment.subarray(0, 8)).toString()).toBe('UNICODE\0')
  return new TextDecoder('utf-16be').decode(userComment.subarray(8))
}

test.each(
  ['png', 'jpg', 'webp'].flatMap((format) => ['fox\nSteps: 2', 'café 赤いりんご 🍎 ('].map((text) => [format, text])),
)('other readers get the text back from a %s (%j), and the pixels are as without it', async (format, text) => {
  const [plain, marked] = await Promise.all(
    [undefined, text].map((parameters) => encodeImage(pixels, { ...size, format }, parameters)),
  )
  expect([await readText(plain), await readText(marked)]).toEqual([undefined, text])
  expect(await pixelsOf(marked)).toEqual(await pixelsOf(plain))
})

test('scaling repeats pixels and blends none', async () => {
  const scaled = await pixelsOf(await encodeImage(pixels, { width: 6, height: 2, format: 'png' }))
  expect([...scaled]).toEqual(
    [0, 3, 6, 9].flatMap((at) => [1, 2, 3].flatMap(() => [...pixels.data.subarray(at, at + 3)])),
  )
})

test('the parameters text has the form that AUTOMATIC1111 writes', () => {
  const params = {
    ...size,
    prompt: 'fox',
    loras: [],
    negative_prompt: 'blur',
    steps: 20,
    guidance: 7.5,
    scheduler: 'dpmpp_2m_karras',
  }
  expect(parametersText({ params, modelName: 'mix, v2' }, '9007199254740993')).toMatch(
    /^fox\nNegative prompt: blur\nSteps: 20, Sampler: DPM\+\+ 2M Karras, CFG scale: 7.5, Seed: 9007199254740993, Size: 64x64, Model: "mix, v2", RNG: CPU, Version: /,
  )
})
