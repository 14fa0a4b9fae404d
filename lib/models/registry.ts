// The models a deployment knows.
import { validate as isUuid, v5 as uuidv5 } from 'uuid'
import type { Row, Table } from '../aws/table.ts'
import { invalidField, quote } from '../contract/errors.ts'
import type { JobParams, Size } from '../contract/job.ts'
import type { SchedulerName } from '../contract/schedulers.ts'
import { nearest } from '../contract/validate.ts'

/** What a model can be asked for. */
export interface Sampling {
  defaults: Pick<JobParams, 'width' | 'height' | 'steps' | 'guidance' | 'scheduler'>
  sizeMultiple: number
  maxSteps: Partial<Record<SchedulerName, number>>
  /** The only size it draws. Others are scaled from it. */
  nativeSize?: Size
  /** Set for a model with a small vocabulary. */
  knownWords?: string[]
}

export interface ModelFile {
  path: string
  size: number
  /** In hex. Every file of a model in S3 has one. */
  sha256?: string
}

export interface Model {
  id: string
  name: string
  kind: string
  version: string
  family?: string
  description?: string
  subjects?: string[]
  enabled: boolean
  /** The folder that workers load: a local path, or `s3://bucket/prefix/`. */
  location: string
  files: ModelFile[]
  /** Absent when the model is not installed; `problem` then says why. */
  sampling?: Sampling
  problem?: string
}

export type UsableModel = Model & { sampling: Sampling }

interface ModelRow extends Row {
  json: string
}

const NAMESPACE = '5b0c6f0e-4d0a-4c57-9a3e-7d1f2f6b8a11'

/** An id follows from the name, so it is the same after a restart and in every deployment. */
export const modelIdOf = (name: string): string => uuidv5(name.toWellFormed().normalize('NFC').toLowerCase(), NAMESPACE)

export const sizeOf = ({ files }: Pick<Model, 'files'>): number => files.reduce((sum, { size }) => sum + size, 0)

export class Registry {
  readonly #table: Table

  constructor(table: Table) {
    this.#table = table
  }

  async save(model: Model): Promise<void> {
    await this.#table.put<ModelRow>({ pk: 'models', sk: model.id, json: JSON.stringify(model) })
  }

  async list(): Promise<Model[]> {
    const rows = await this.#table.all<ModelRow>({ partition: 'models' })
    return rows.map(({ json }): Model => JSON.parse(json)).sort((a, b) => a.name.localeCompare(b.name))
  }

  async find(idOrName: string): Promise<Model | undefined> {
    const get = (sk: string) => this.#table.get<ModelRow>({ pk: 'models', sk })
    const row = (isUuid(idOrName) && (await get(idOrName.toLowerCase()))) || (await get(modelIdOf(idOrName)))
    return row && JSON.parse(row.json)
  }

  /** Throws what keeps a job from running on the model. */
  async usable(idOrName: string): Promise<UsableModel> {
    const model = await this.find(idOrName)
    if (!model) {
      const suggestion = nearest(
        idOrName,
        (await this.list()).filter(({ enabled }) => enabled).map(({ name }) => name),
      )
      const hint = suggestion ? `; the nearest is ${quote(suggestion)}` : ''
      throw invalidField('model_id', `${quote(idOrName)} is not a registered model${hint}`, { suggestion })
    }
    const { sampling, enabled, problem = 'it is disabled' } = model
    if (!sampling || !enabled) throw invalidField('model_id', `${quote(model.name)} cannot be used: ${problem}`)
    return { ...model, sampling }
  }
}
