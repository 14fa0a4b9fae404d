// Products in 8-bit integers, for `fast` on a CPU. Each output channel's weights have a scale of their own.
import type { Graph } from './graph.ts'
import { type Grid, windows } from './grids.ts'
import { sizeOf } from './tensors.ts'

const LARGEST = 127

/** Each row from -1 to 1, and what it was divided by. */
function toUnit(graph: Graph, rows: string): { unit: string; size: string } {
  const largest = graph.node('ReduceMax', [graph.node('Abs', [rows])], { axes: [-1] })
  const size = graph.node('Add', [largest, graph.floats([1e-30])])
  return { unit: graph.node('Div', [rows, size]), size }
}

/** From [outputs, inputs, places] to [places × inputs, outputs], once, when the graph is opened. */
function quantised(graph: Graph, name: string, shape: number[], places: number): [matrix: string, scales: string] {
  const [outputs = 0, ...rest] = shape
  const inputs = sizeOf(rest) / places
  return graph.preparedInputs(name, shape, (own) => {
    const { unit, size } = toUnit(own, own.weight(name, shape, [outputs, inputs * places]))
    const step = own.floats([1 / LARGEST])
    const bytes = own.node('QuantizeLinear', [unit, step, own.integers([0], 'I8')])
    // The runtime is quick only at moving one axis.
    const columns = own.reshape(own.node('Transpose', [bytes], { perm: [1, 0] }), inputs, places, outputs)
    return [
      { value: own.reshape(own.node('Transpose', [columns], { perm: [1, 0, 2] }), -1, outputs), type: 'I8', rank: 2 },
      { value: own.reshape(own.node('Mul', [size, step]), -1), type: 'F32', rank: 1 },
    ]
  }) as [string, string]
}

/** Each token has a scale of its own too, since a few tokens of a trained model are far larger than the rest. */
export function int8Linear(graph: Graph, x: string, name: string, shape: number[]): string {
  const { unit, size } = toUnit(graph, x)
  const [scale, zero] = [graph.floats([1 / LARGEST]), graph.integers([128], 'U8')]
  const bytes = graph.node('QuantizeLinear', [unit, scale, zero])
  const [matrix, scales] = quantised(graph, name, shape, 1)
  return graph.node('Mul', [graph.node('MatMulIntegerToFloat', [bytes, matrix, scale, scales, zero]), size])
}

/** `pixels` is [pixels + 1, inputs], with zeros last. They have just been normalised, so one scale serves for all. */
export function int8Conv(graph: Graph, pixels: string, grid: Grid, name: string, shape: number[]): string {
  const [bytes = '', scale = '', zero = ''] = graph.nodeOfMany('DynamicQuantizeLinear', [pixels], 3)
  const around = graph.node('Gather', [bytes, windows(graph, grid)])
  const [matrix, scales] = quantised(graph, name, shape, 9)
  return graph.node('MatMulIntegerToFloat', [graph.reshape(around, 0, 0, 0, -1), matrix, scale, scales, zero])
}
