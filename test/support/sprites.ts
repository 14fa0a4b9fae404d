// Tells which of sprite-mini's training pictures a picture is nearest to.
import { BACKGROUNDS, renderThings } from '../../tools/sprite_mini/dataset.ts'

function onBackground(rgba, background) {
  const rgb = new Uint8Array((rgba.length / 4) * 3)
  for (let from = 0, to = 0; from < rgba.length; from += 4) {
    const alpha = rgba[from + 3] / 255
    for (let channel = 0; channel < 3; channel++)
      rgb[to++] = Math.round(rgba[from + channel] * alpha + background[channel] * (1 - alpha))
  }
  return rgb
}

export function squaredDistance(a, b, giveUpAt = Number.POSITIVE_INFINITY) {
  let sum = 0
  for (let i = 0; i < a.length && sum < giveUpAt; i++) sum += (a[i] - b[i]) ** 2
  return sum
}

export async function trainingPictures() {
  const things = await renderThings()
  const pictures = things.flatMap(({ name, poses }) =>
    poses.flatMap((pose) => BACKGROUNDS.map((background) => ({ name, rgb: onBackground(pose, background) }))),
  )
  return {
    names: things.map(({ name }) => name),
    nearestTo(rgb) {
      let best = { distance: Number.POSITIVE_INFINITY }
      for (const picture of pictures) {
        const distance = squaredDistance(rgb, picture.rgb, best.distance)
        if (distance < best.distance) best = { name: picture.name, distance }
      }
      return best.name
    },
  }
}
