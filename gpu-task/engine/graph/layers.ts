// The layers that networks are written in. Values carry their layout and width, so each weight's shape is checked.
import type { Graph } from './graph.ts'
import type { Attributes, Operator } from './onnx.ts'

export interface Value<Layout extends 'image' | 'tokens'> {
  graph: Graph
  name: string
  layout: Layout
  channels: number
}

/** [batch, channels, height, width] */
export type Image = Value<'image'>
/** [batch, length, channels]. A vector is a sequence of length 1. */
export type Tokens = Value<'tokens'>
type Either = Image | Tokens

export function imageInput<Input extends string>(graph: Graph<Input>, name: Input, channels: number): Image {
  return { graph, name: graph.input(name, ['batch', channels, 'height', 'width']), layout: 'image', channels }
}

export function tokensInput<Input extends string>(graph: Graph<Input>, name: Input, channels: number): Tokens {
  return { graph, name: graph.input(name, ['batch', `${name}_length`, channels]), layout: 'tokens', channels }
}

export function vectorInput<Input extends string>(graph: Graph<Input>, name: Input, channels: number): Tokens {
  return { graph, name: graph.input(name, [1, 1, channels]), layout: 'tokens', channels }
}

/** A node whose result has the layout and width of its first input. */
export function apply<V extends Either>(operator: Operator, x: V, others: string[] = [], attributes?: Attributes): V {
  return { ...x, name: x.graph.node(operator, [x.name, ...others], attributes) }
}

export const add = <V extends Either>(x: V, y: V | number): V => apply('Add', x, [operand(x, y)])
export const multiply = <V extends Either>(x: V, y: V | number): V => apply('Mul', x, [operand(x, y)])
export const relu = <V extends Either>(x: V): V => apply('Relu', x)
export const tanh = <V extends Either>(x: V): V => apply('Tanh', x)
export const gelu = <V extends Either>(x: V): V => apply('Gelu', x)
// QuickGelu is x·sigmoid(alpha·x) in one kernel.
export const silu = <V extends Either>(x: V): V => apply('QuickGelu', x, [], { alpha: { float: 1 } })
export const quickGelu = <V extends Either>(x: V): V => apply('QuickGelu', x, [], { alpha: { float: 1.702 } })

function operand(x: Either, y: Either | number): string {
  return typeof y === 'number' ? x.graph.floats([y]) : y.name
}

export function linear(x: Tokens, path: string, channels: number, { bias = true } = {}): Tokens {
  // FusedMatMul reads the matrix as torch stores it, so no transposed copy is made at load.
  const product = apply('FusedMatMul', x, [x.graph.weight(`${path}.weight`, [channels, x.channels])], { transB: 1 })
  return { ...(bias ? apply('Add', product, [x.graph.weight(`${path}.bias`, [channels])]) : product), channels }
}

export function conv(x: Image, path: string, channels: number, { kernel = 3, stride = 1, bias = true } = {}): Image {
  const weights = [x.graph.weight(`${path}.weight`, [channels, x.channels, kernel, kernel])]
  if (bias) weights.push(x.graph.weight(`${path}.bias`, [channels]))
  const pad = (kernel - 1) / 2
  const attributes = { kernel_shape: [kernel, kernel], strides: [stride, stride], pads: [pad, pad, pad, pad] }
  return { ...apply('Conv', x, weights, attributes), channels }
}

export function layerNorm(x: Tokens, path: string, epsilon = 1e-5): Tokens {
  const affine = ['weight', 'bias'].map((part) => x.graph.weight(`${path}.${part}`, [x.channels]))
  return apply('LayerNormalization', x, affine, { axis: -1, epsilon: { float: epsilon } })
}

/** The fused GroupNorm has no CPU kernel, so each group is normalised as one instance. */
export function groupNorm(x: Image, path: string, groups: number, epsilon: number): Image {
  const { graph, channels } = x
  if (channels % groups !== 0) throw graph.refuse(`${groups} groups do not divide the ${channels} channels of ${path}`)
  const grouped = apply('Reshape', x, [graph.integers([0, groups, -1])])
  const identity = [1, 0].map((value) => graph.floats(Array(groups).fill(value)))
  const normalised = apply('InstanceNormalization', grouped, identity, { epsilon: { float: epsilon } })
  const restored = apply('Reshape', normalised, [graph.node('Shape', [x.name])])
  const scaled = apply('Mul', restored, [graph.weight(`${path}.weight`, [channels, 1, 1])])
  return apply('Add', scaled, [graph.weight(`${path}.bias`, [channels, 1, 1])])
}

export function attention(query: Tokens, key: Tokens, value: Tokens, heads: number, { causal = false } = {}): Tokens {
  if (query.channels % heads !== 0) throw query.graph.refuse(`${heads} heads do not divide ${query.channels} channels`)
  return apply('MultiHeadAttention', query, [key.name, value.name], {
    num_heads: heads,
    unidirectional: Number(causal),
  })
}

export function splitChannels<V extends Either>(x: V): [V, V] {
  const [first, second] = x.graph.halves(x.name, x.layout === 'image' ? 1 : 2)
  const channels = x.channels / 2
  return [
    { ...x, name: first, channels },
    { ...x, name: second, channels },
  ]
}

export function joinChannels(x: Image, y: Image): Image {
  return { ...apply('Concat', x, [y.name], { axis: 1 }), channels: x.channels + y.channels }
}

/** Nearest-neighbour enlargement to twice the size, or to the size of `like`. */
export function upsample(x: Image, like?: Image): Image {
  const { graph } = x
  const nearest = { mode: 'nearest', coordinate_transformation_mode: 'asymmetric', nearest_mode: 'floor' }
  if (!like) return apply('Resize', x, ['', graph.floats([1, 1, 2, 2])], nearest)
  const extents = [graph.node('Shape', [x.name], { end: 2 }), graph.node('Shape', [like.name], { start: 2 })]
  return apply('Resize', x, ['', '', graph.node('Concat', extents, { axis: 0 })], nearest)
}

/** One token per pixel. */
export function toTokens(x: Image): Tokens {
  const flat = apply('Reshape', x, [x.graph.integers([0, 0, -1])])
  return { ...apply('Transpose', flat, [], { perm: [0, 2, 1] }), layout: 'tokens' }
}

export function toImage(x: Tokens, like: Image): Image {
  const planes = apply('Transpose', x, [], { perm: [0, 2, 1] })
  return { ...apply('Reshape', planes, [x.graph.node('Shape', [like.name])]), layout: 'image' }
}

/** A vector as a one-pixel image, which broadcasts over any other. */
export function toPixel(x: Tokens): Image {
  return { ...apply('Reshape', x, [x.graph.integers([-1, x.channels, 1, 1])]), layout: 'image' }
}
