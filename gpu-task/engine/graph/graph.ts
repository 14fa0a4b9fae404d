// A graph under construction. Its weights stay in the safetensors file and are referred to by offset.
import { basename, dirname } from 'node:path'
import type { SafetensorsFile } from '../../../lib/models/safetensors.ts'
import { EngineError } from '../types.ts'
import { type Attributes, ELEMENT_TYPES, encodeModel, type Model, type Operator, type Port } from './onnx.ts'

/** A finished graph with the named inputs and one float32 output. */
export interface BuiltGraph<Input extends string> {
  bytes: Uint8Array
  inputs: Input[]
  weightsFolder: string | undefined
}

export const OUTPUT = 'output'

export class Graph<Input extends string = string> {
  readonly #model: Model = { nodes: [], initializers: [], inputs: [], outputs: [] }
  readonly #constants = new Map<string, string>()
  readonly #label: string
  readonly #file: SafetensorsFile | undefined

  /** `label` is what errors call the network. */
  constructor(label: string, file?: SafetensorsFile) {
    this.#label = label
    this.#file = file
  }

  input(name: Input, shape: Port['shape'], type: 'F32' | 'I32' = 'F32'): string {
    this.#model.inputs.push({ name, type, shape })
    return name
  }

  /** Adds a node and returns the name of its result. */
  node(operator: Operator, inputs: string[], attributes: Attributes = {}): string {
    const output = `${operator}_${this.#model.nodes.length}`
    this.#model.nodes.push({ operator, inputs, outputs: [output], attributes })
    return output
  }

  halves(input: string, axis: number): [string, string] {
    const id = this.#model.nodes.length
    const outputs: [string, string] = [`Split_${id}_first`, `Split_${id}_second`]
    this.#model.nodes.push({ operator: 'Split', inputs: [input], outputs, attributes: { axis } })
    return outputs
  }

  floats(values: number[]): string {
    return this.#constant('F32', Float32Array.from(values))
  }

  integers(values: number[]): string {
    return this.#constant('I64', BigInt64Array.from(values, BigInt))
  }

  hasWeight(name: string): boolean {
    return this.#file?.tensors.has(name) ?? false
  }

  /** A stored tensor as float32. `shape` may add or drop extents of 1, which moves no data. */
  weight(name: string, shape: number[]): string {
    const tensor = this.#file?.tensors.get(name)
    if (!this.#file || !tensor) throw this.refuse(`the weights lack ${name}, which the config calls for`)
    if (squeezed(tensor.shape) !== squeezed(shape)) {
      throw this.refuse(`${name} has shape [${tensor.shape}], but the config calls for [${shape}]`)
    }
    const { dtype: type, offset, length } = tensor
    if (type !== 'F32' && type !== 'F16' && type !== 'BF16') {
      throw this.refuse(`weights must be F32, F16 or BF16, but ${name} is ${type}`)
    }
    this.#model.initializers.push({ name, type, shape, data: { location: basename(this.#file.path), offset, length } })
    return type === 'F32' ? name : this.node('Cast', [name], { to: ELEMENT_TYPES.F32 })
  }

  refuse(reason: string): EngineError {
    return new EngineError('model', `${this.#label}: ${reason}`)
  }

  finish(result: string): BuiltGraph<Input> {
    this.#model.nodes.push({ operator: 'Identity', inputs: [result], outputs: [OUTPUT], attributes: {} })
    this.#model.outputs.push({ name: OUTPUT, type: 'F32' })
    return {
      bytes: encodeModel(this.#model),
      inputs: this.#model.inputs.map(({ name }) => name as Input),
      weightsFolder: this.#file && dirname(this.#file.path),
    }
  }

  #constant(type: 'F32' | 'I64', values: Float32Array | BigInt64Array): string {
    const key = `${type} ${values}`
    const known = this.#constants.get(key)
    if (known) return known
    const name = `constant_${this.#constants.size}`
    this.#constants.set(key, name)
    this.#model.initializers.push({ name, type, shape: [values.length], data: new Uint8Array(values.buffer) })
    return name
  }
}

function squeezed(shape: number[]): string {
  return shape.filter((extent) => extent !== 1).join()
}
