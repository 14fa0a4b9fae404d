// The matrices of Winograd's 3×3 convolution (Lavin and Gray 2016, arXiv:1509.09308), from Toom-Cook's points.

type Matrix = number[][]

export interface Form {
  name: string
  /** Of a tile of the result, and of the input that it comes from, without its rim. */
  side: number
  inputSide: number
  /** The multiplications for a tile and a pair of channels. */
  places: number
  /** [places, a tile's pixels with their rim] */
  ofPixels: Float32Array
  /** [places, 9] */
  ofWeights: Float32Array
  /** [a tile's pixels, places] */
  ofProducts: Float32Array
}

const upTo = (count: number): number[] => Array.from({ length: count }, (_, index) => index)

/** The coefficients, lowest first, of the polynomial with these roots. */
function polynomial(roots: number[], length: number): number[] {
  const one = upTo(length).map((power) => Number(power === 0))
  return roots.reduce((so, root) => so.map((term, power) => (so[power - 1] ?? 0) - root * term), one)
}

/** Applies a matrix along both sides of a square. */
const squared = (matrix: Matrix): Float32Array =>
  Float32Array.from(matrix.flatMap((outer) => matrix.flatMap((inner) => outer.flatMap((a) => inner.map((b) => a * b)))))

/** The last point is infinity. `repeats` is how often each pixel of the input stands in the image that is convolved. */
function formOf(points: number[], repeats = 1): Form {
  const side = points.length - 1
  const inputSide = side / repeats
  const othersOf = (point: number): number[] => points.filter((other) => other !== point)
  const sourceOf = (at: number): number => Math.floor((at - 1) / repeats) + 1
  const ofPixels = [...points.map(othersOf), points].map((roots) => {
    const terms = polynomial(roots, side + 2)
    return upTo(inputSide + 2).map((source) =>
      terms.reduce((sum, term, at) => sum + (sourceOf(at) === source ? term : 0), 0),
    )
  })
  const ofWeights = points.map((point) => {
    const spread = othersOf(point).reduce((product, other) => product * (point - other), 1)
    return upTo(3).map((power) => point ** power / spread)
  })
  const ofProducts = upTo(side).map((power) => [...points.map((point) => point ** power), Number(power === side - 1)])
  const isUsed = (_: unknown, point: number): boolean => (ofPixels[point] as number[]).some((term) => term !== 0)
  return {
    name: `${inputSide} to ${side}`,
    side,
    inputSide,
    places: ofPixels.filter(isUsed).length ** 2,
    ofPixels: squared(ofPixels.filter(isUsed)),
    ofWeights: squared([...ofWeights, [0, 0, 1]].filter(isUsed)),
    ofProducts: squared(ofProducts.map((row) => row.filter(isUsed))),
  }
}

const SEVEN_POINTS = [0, 1, -1, 2, -2, 0.5, -0.5]

/** 36 multiplications in place of 144. */
export const SMALL_TILES = formOf([0, 1, -1, 0.5, -2])
/** 64 in place of 324, but with more weights to transform and more rounding. */
export const LARGE_TILES = formOf(SEVEN_POINTS)
/** Doubles the image too. Its pixels then come in equal pairs, which cancel at the point -1 and leave 49. */
export const DOUBLING = formOf(SEVEN_POINTS, 2)
