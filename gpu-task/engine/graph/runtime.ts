// The one module that touches ONNX Runtime: sessions, their settings, and the meaning of its errors.
import type { InferenceSession } from 'onnxruntime-node'
import { EngineError, type EngineOptions } from '../types.ts'
import { type BuiltGraph, type Feed, type Feeds, OUTPUT, type Tensor } from './graph.ts'
import { encodeModel } from './onnx.ts'

// The runtime reads this as it loads, which a static import would do first.
process.env.ORT_DISABLE_TELEMETRY = '1'
const ort = await import('onnxruntime-node')

export type { Tensor }

export interface Session<Input extends string> {
  /** Feeds that the graph has no input for are left out. `extras` names the outputs to fetch beside the main one. */
  run(feeds: Partial<Record<Input, Feed>>, extras?: string[]): Promise<Tensor & { extras: Record<string, Tensor> }>
  /** The same session, with these in place of the graph's resting inputs. */
  with(feeds: Record<string, Feed>): Session<Input>
  release(): Promise<void>
}

export interface SessionOptions extends EngineOptions {
  /** Leaves the weights in their mapped file and converts each whenever it is used: slower, but with no copy to keep. */
  mapped?: boolean
}

/** The runtime's rearranged copies of weights pay off only in a small network. A large one runs as quickly from its file. */
const LARGE_BYTES = 128 * 2 ** 20
const OUT_OF_MEMORY = /bad_alloc|failed to allocate|out of memory|alloc_failed|allocation failed|cannot allocate/i
const LOG_FATAL_ONLY = 4

let spentMs = 0

export const runtimeMs = (): number => spentMs

export async function openSession<Input extends string>(
  graph: BuiltGraph<Input>,
  options: SessionOptions,
): Promise<Session<Input>> {
  const explain = (cause: unknown): never => {
    throw explainFailure(cause, options)
  }
  const prepared = await prepare(graph, options).catch(explain)
  const session = await create(graph, options).catch(explain)
  // Not the graph itself, whose nodes need not be kept.
  const { inputs, restingInputs, derivedInputs } = graph
  const view = (resting: InferenceSession.FeedsType): Session<Input> => ({
    async run(feeds, wanted = []) {
      const given = inputs.map((name): [string, Feed] => [name, feeds[name] as Feed])
      const derived = [...derivedInputs].map(([name, derive]): [string, Feed] => [name, derive(feeds as Feeds)])
      const all = { ...resting, ...toRuntime([...given, ...derived]) }
      const started = performance.now()
      const results = await session.run(all, [OUTPUT, ...wanted]).catch(explain)
      spentMs += performance.now() - started
      const outputs = Object.entries(results).map(([name, { data, dims }]) => [name, { data, shape: dims }])
      const { [OUTPUT]: main, ...extras } = Object.fromEntries(outputs)
      return { ...main, extras }
    },
    with: (feeds) =>
      view({ ...resting, ...toRuntime(Object.entries(feeds).filter(([name]) => restingInputs.has(name))) }),
    release: () => session.release(),
  })
  return view({ ...toRuntime([...restingInputs]), ...prepared })
}

const create = (graph: BuiltGraph<string>, options: SessionOptions): Promise<InferenceSession> =>
  ort.InferenceSession.create(encodeModel(graph.model), sessionOptions(graph, options))

/** One at a time, so that only one weight is ever held in float32. */
async function prepare(
  { preparations }: BuiltGraph<string>,
  options: SessionOptions,
): Promise<InferenceSession.FeedsType> {
  const feeds = {}
  for (const graph of preparations) {
    const session = await create(graph, { ...options, mapped: true })
    Object.assign(feeds, await session.run({}).finally(() => session.release()))
  }
  return feeds
}

/** The runtime tells the type from the array, but declares that for one kind of array at a time. */
function toRuntime(feeds: [string, Feed][]): InferenceSession.FeedsType {
  return Object.fromEntries(feeds.map(([name, { data, shape }]) => [name, new ort.Tensor(data as Float32Array, shape)]))
}

function sessionOptions(
  graph: BuiltGraph<string>,
  { device, threads, mapped }: SessionOptions,
): InferenceSession.SessionOptions {
  const inPlace = mapped || (device === 'cpu' && graph.weightBytes >= LARGE_BYTES)
  return {
    // A single provider: with a list, the runtime would be free to fall back.
    executionProviders: [device],
    intraOpNumThreads: threads,
    interOpNumThreads: 1,
    // Errors reach the caller as exceptions; the runtime would print them as well.
    logSeverityLevel: LOG_FATAL_ONLY,
    // Planned at the second run, a block for all values comes on top of the memory of the first, and slows that step.
    enableMemPattern: !inPlace,
    // The graphs are fused as they are built. All that is left to optimise is to convert the weights once.
    ...(inPlace && { graphOptimizationLevel: graph.converts && !mapped ? 'basic' : 'disabled' }),
    extra: {
      session: {
        ...(inPlace && { disable_prepacking: '1' }),
        // Threads wait awake between two operators, but no longer, since the worker needs the cores too.
        intra_op: { allow_spinning: '1', spin_duration_us: inPlace ? '20000' : '200' },
        force_spinning_stop: '1',
        ...(graph.weightsFolder && { model_external_initializers_file_folder_path: graph.weightsFolder }),
      },
    },
  }
}

/** Turns a failure of the runtime or of an allocation into an EngineError. Others come back as they are. */
export function explainFailure(cause: unknown, { device }: EngineOptions): unknown {
  if (cause instanceof EngineError || !(cause instanceof Error)) return cause
  if (OUT_OF_MEMORY.test(cause.message)) {
    return new EngineError('oom', `Out of memory on ${device}. Ask for a smaller picture or a smaller model.`, {
      cause,
    })
  }
  if (device === 'cuda' && /cuda|cudnn|cublas|backend|provider/i.test(cause.message)) {
    const advice =
      'Check that nvidia-smi sees a GPU, that CUDA and cuDNN are installed, and that onnxruntime-node was installed ' +
      'with its CUDA provider (ONNXRUNTIME_NODE_INSTALL must not be "skip"). Or choose the device "cpu".'
    return new EngineError('device', `CUDA was asked for but does not work. ${advice} Cause: ${cause.message}`, {
      cause,
    })
  }
  return cause
}
