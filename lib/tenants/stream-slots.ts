// The cap on a tenant's open streams, across API instances. A slot lapses unless it is renewed, so an instance
// that dies gives its slots back.
import { randomBytes } from 'node:crypto'
import type { Key, Table } from '../aws/table.ts'
import { ServiceError } from '../contract/errors.ts'
import type { Clock } from '../runtime/clock.ts'

export const SLOT_RENEWAL_MS = 30_000
const SLOT_MS = 3 * SLOT_RENEWAL_MS

export interface StreamSlot {
  renew(): Promise<void>
  release(): Promise<void>
}

/** Each slot is an attribute `s:<id>` that holds the time it lapses; `taken` counts them. */
export class StreamSlots {
  readonly #table: Table
  readonly #limit: number
  readonly #clock: Clock

  constructor(table: Table, limit: number, clock: Clock) {
    this.#table = table
    this.#limit = limit
    this.#clock = clock
  }

  async take(tenant: string): Promise<StreamSlot> {
    const key = { pk: `streams#${tenant}`, sk: 'slots' }
    const slot = `s:${randomBytes(6).toString('base64url')}`
    const write = (add: string[], condition: string, values = {}) =>
      this.#table.update(
        key,
        { set: ['#slot = :until'], add },
        { condition, names: { '#slot': slot }, values: { ':until': this.#clock() + SLOT_MS, ...values } },
      )
    const free = 'attribute_not_exists(#slot) AND (attribute_not_exists(taken) OR taken < :limit)'
    while (!(await write(['taken :one'], free, { ':one': 1, ':limit': this.#limit }))) {
      const row = (await this.#table.get<Record<string, number>>(key)) ?? {}
      // The SDK repeated a write that had gone through.
      if (slot in row) break
      const lapsed = Object.entries(row).filter(([name, until]) => name.startsWith('s:') && until < this.#clock())
      if (lapsed.length === 0 && (row.taken ?? 0) >= this.#limit) {
        const message = `at most ${this.#limit} streams may be open at once: close one first`
        throw new ServiceError('rate_limited', message, { limit: this.#limit }, { retryAfterSeconds: 5 })
      }
      await Promise.all(lapsed.slice(0, 25).map(([name]) => this.#release(key, name)))
    }
    return {
      renew: async () => void (await write([], 'attribute_exists(#slot)')),
      release: () => this.#release(key, slot),
    }
  }

  async #release(key: Key, slot: string): Promise<void> {
    const expressions = { condition: 'attribute_exists(#slot)', names: { '#slot': slot }, values: { ':minusOne': -1 } }
    await this.#table.update(key, { remove: ['#slot'], add: ['taken :minusOne'] }, expressions)
  }
}
