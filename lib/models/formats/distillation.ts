// Models distilled to few steps have the tensors of their teachers, so often only a title tells them apart.

export type Distillation = 'turbo' | 'lightning' | 'lcm'

export function distillationIn(title: string): Distillation | undefined {
  if (/lightning/i.test(title)) return 'lightning'
  if (/turbo/i.test(title)) return 'turbo'
  return /(?<![a-z])lcm(?![a-z])/i.test(title) || title.includes('LCM') ? 'lcm' : undefined
}

/** Stability's own SD Turbo and SDXL Turbo, which draw at 512 pixels. Merges that say "turbo" keep their size. */
export function isOriginalTurbo(title: string): boolean {
  return /(?<![a-z])(sd|stable.diffusion).?(xl)?.?turbo/i.test(title)
}

export function stepsIn(title: string): number | undefined {
  const steps = /(?<![\d.])([1-9]\d?)[-_ ]?steps?(?![a-z])/i.exec(title)?.[1]
  return steps ? Number(steps) : undefined
}
