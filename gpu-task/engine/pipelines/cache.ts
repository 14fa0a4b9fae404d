// Keeps the most recently used models loaded. One that a picture is still using outlives its eviction.
import { resolve } from 'node:path'
import { type DiffusersFolder, readDiffusersFolder } from '../../../lib/models/diffusers-folder.ts'
import { EngineError } from '../types.ts'
import type { Pipeline } from './pipeline.ts'

const CAPACITY = 2

interface Entry {
  pipeline: Pipeline
  /** The pictures using it, and the cache itself until eviction. */
  holders: number
}

export class PipelineCache {
  /** Least recently used first. */
  readonly #entries = new Map<string, Entry>()
  readonly #load: (folder: DiffusersFolder) => Promise<Pipeline>
  evictions = 0
  #turn: Promise<unknown> = Promise.resolve()

  constructor(load: (folder: DiffusersFolder) => Promise<Pipeline>) {
    this.#load = load
  }

  async use<Result>(path: string, work: (pipeline: Pipeline) => Promise<Result>): Promise<Result> {
    const entry = await this.#inTurn(() => this.#acquire(resolve(path)))
    try {
      return await work(entry.pipeline)
    } finally {
      await letGo(entry)
    }
  }

  clear(): Promise<void> {
    return this.#inTurn(() => this.#shrinkTo(0))
  }

  /** One change at a time, so that two pictures never load the same model twice. */
  #inTurn<Result>(change: () => Promise<Result>): Promise<Result> {
    const result = this.#turn.then(change)
    this.#turn = Promise.allSettled([result])
    return result
  }

  async #acquire(path: string): Promise<Entry> {
    let entry = this.#entries.get(path)
    this.#entries.delete(path)
    // A file that can no longer be examined counts as changed; reading the folder then says why.
    if (entry && (await entry.pipeline.folder.hasChanged().catch(() => true))) {
      await letGo(entry)
      entry = undefined
    }
    if (!entry) {
      const folder = await readDiffusersFolder(path).catch((cause: Error) => {
        throw new EngineError('model', cause.message, { cause })
      })
      await this.#shrinkTo(CAPACITY - 1)
      entry = { pipeline: await this.#load(folder), holders: 1 }
    }
    this.#entries.set(path, entry)
    entry.holders++
    return entry
  }

  async #shrinkTo(size: number): Promise<void> {
    for (const [path, entry] of this.#entries) {
      if (this.#entries.size <= size) return
      this.evictions++
      this.#entries.delete(path)
      await letGo(entry)
    }
  }
}

async function letGo(entry: Entry): Promise<void> {
  if (--entry.holders === 0) await entry.pipeline.release()
}
