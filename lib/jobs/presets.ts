// Named sets of defaults: built in, or saved by a tenant under its key `preset:<name>`.
import type { Row, Table } from '../aws/table.ts'
import { invalidField, quote, ServiceError } from '../contract/errors.ts'
import { LIMITS } from '../contract/limits.ts'
import { type Preset, presetBody } from '../contract/requests.ts'
import type { PresetResource } from '../contract/resources.ts'
import { validate } from '../contract/validate.ts'

const BUILT_IN = new Map<string, Preset>([
  ['draft', { steps: 10, scheduler: 'unipc' }],
  ['quality', { steps: 40, scheduler: 'dpmpp_2m_karras' }],
  ['lcm', { steps: 4, guidance: 1, scheduler: 'lcm' }],
])

const NAME = /^[a-z0-9][a-z0-9_.-]{0,63}$/
const PREFIX = 'preset:'

interface ValueRow extends Row {
  json: string
}

const canonical = (name: string): string => name.trim().toLowerCase()
const partitionOf = (tenant: string): string => `values#${tenant}`

export class Presets {
  readonly #table: Table

  constructor(table: Table) {
    this.#table = table
  }

  /** A tenant's own preset hides a built-in one of the same name. */
  async find(tenant: string, typed: string): Promise<(PresetResource & { params: Preset }) | undefined> {
    const name = canonical(typed)
    if (!NAME.test(name)) return undefined
    const row = await this.#table.get<ValueRow>({ pk: partitionOf(tenant), sk: PREFIX + name })
    const params = row ? validate(presetBody, JSON.parse(row.json)) : BUILT_IN.get(name)
    return params && { name, built_in: !row, params }
  }

  async list(tenant: string): Promise<PresetResource[]> {
    const query = { partition: partitionOf(tenant), range: 'begins_with(sk, :prefix)', values: { ':prefix': PREFIX } }
    const rows = await this.#table.all<ValueRow>(query)
    const own = rows.map(({ sk, json }) => ({
      name: sk.slice(PREFIX.length),
      built_in: false,
      params: JSON.parse(json),
    }))
    const builtIn = [...BUILT_IN].map(([name, params]) => ({ name, built_in: true, params }))
    return [...builtIn.filter(({ name }) => !own.some((preset) => preset.name === name)), ...own]
  }

  async save(tenant: string, typed: string, params: Preset): Promise<PresetResource> {
    const name = canonical(typed)
    if (!NAME.test(name)) throw invalidField('name', 'must be 1 to 64 letters, digits, dots, dashes or underscores')
    const others = (await this.list(tenant)).filter((preset) => !preset.built_in && preset.name !== name)
    if (others.length >= LIMITS.presetsPerTenant) {
      const limit = LIMITS.presetsPerTenant
      throw new ServiceError('conflict', `at most ${limit} presets may be saved: delete one first`, { limit })
    }
    await this.#table.put<ValueRow>({ pk: partitionOf(tenant), sk: PREFIX + name, json: JSON.stringify(params) })
    return { name, built_in: false, params }
  }

  async delete(tenant: string, typed: string): Promise<void> {
    const preset = await this.find(tenant, typed)
    if (!preset || preset.built_in)
      throw new ServiceError('not_found', `you have saved no preset named ${quote(typed)}`)
    await this.#table.delete({ pk: partitionOf(tenant), sk: PREFIX + preset.name })
  }
}
