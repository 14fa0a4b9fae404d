// A 3×3 convolution as matrix products between the tiles of an image, with a quarter of the multiplications or fewer.
// The runtime's own convolution already runs at the CPU's peak, so only fewer multiplications can be quicker.
import type { Graph } from './graph.ts'
import { cutTiles, type Grid, joinTiles, scaledGrid } from './grids.ts'
import { type Form, LARGE_TILES, SMALL_TILES } from './winograd-forms.ts'

/** With fewer tiles, transforming the weights takes longer than it saves. */
const FEWEST_TILES = 16
/** Only the levels of an autoencoder have so many pixels. */
const LARGE_SIDE = 256
/** Output channels whose weights are transformed together. */
const STRIP = 64

/** From [places, tiles, inputs] to [places, tiles, outputs]. */
type Product = (spectra: string) => string

const usualTiles = ({ usualSide }: Grid, { inputSide }: Form): number => (usualSide / inputSide) ** 2

export function formFor(grid: Grid): Form | undefined {
  if (grid.usualSide >= LARGE_SIDE) return LARGE_TILES
  return usualTiles(grid, SMALL_TILES) >= FEWEST_TILES ? SMALL_TILES : undefined
}

/** `pixels` is [pixels + 1, inputs], with zeros last. The result is [rows, height, width, outputs]. */
export function winograd(
  graph: Graph,
  pixels: string,
  grid: Grid,
  form: Form,
  weight: string,
  [outputs, inputs]: [number, number],
): string {
  const { places, side, inputSide } = form
  const reshape = graph.reshape.bind(graph)
  // As inputs, these keep the runtime from transforming the weights once and for all, into four times the memory.
  const matrix = (name: string, data: Float32Array, rows: number) => {
    const shape = [rows, data.length / rows]
    return graph.restingInput(`winograd ${form.name}: ${name}`, shape, { data, shape })
  }
  const times = (...factors: string[]) => graph.node('FusedMatMul', factors, { transB: 1 })
  const transformed = (weights: string) =>
    reshape(times(matrix('weights', form.ofWeights, places), weights), places, -1, inputs)

  /** For many tiles: all the weights are transformed once. */
  function byAllOutputs(): Product {
    const stored = graph.weight(weight, [outputs, inputs, 3, 3], [outputs * inputs, 9])
    const kernels = graph.justInTime(() => transformed(stored))
    return (spectra) => times(spectra, kernels)
  }

  /** For few tiles, where the weights are most of the traffic: a strip of them at a time, which stays in the cache. */
  function byStrips(): Product {
    const stored = graph.weight(weight, [outputs, inputs, 3, 3], [outputs / STRIP, STRIP * inputs, 9])
    return (spectra) => {
      const strips = graph.scan([stored], graph.type, [2, 3], (strip) => [times(transformed(strip), spectra)])
      return graph.node('Transpose', strips, { perm: [1, 3, 0, 2] })
    }
  }

  const multiply = usualTiles(grid, form) < inputs / 16 && outputs % STRIP === 0 ? byStrips() : byAllOutputs()
  const [results = ''] = graph.scan([cutTiles(graph, grid, inputSide)], 'I32', [2, 2], (batch) => {
    const around = reshape(graph.node('Gather', [pixels, batch]), (inputSide + 2) ** 2, -1)
    const spectra = reshape(
      graph.node('FusedMatMul', [matrix('pixels', form.ofPixels, places), around]),
      places,
      -1,
      inputs,
    )
    const products = reshape(multiply(spectra), places, -1)
    return [graph.node('FusedMatMul', [matrix('products', form.ofProducts, side ** 2), products])]
  })
  const join = joinTiles(graph, side === inputSide ? grid : scaledGrid(grid, side / inputSide), side)
  return graph.node('Gather', [reshape(results, -1, outputs), join])
}
