// Which workers are alive: each keeps one short-lived item up to date.
import { expiryOf, type Row, type Table } from '../aws/table.ts'
import type { Clock } from '../runtime/clock.ts'

export const PRESENCE_INTERVAL_MS = 10_000

interface WorkerRow extends Row {
  busy: boolean
}

export class Fleet {
  readonly #table: Table
  readonly #clock: Clock

  constructor(table: Table, clock: Clock) {
    this.#table = table
    this.#clock = clock
  }

  async report(worker: string, busy: boolean): Promise<void> {
    const expires = expiryOf(this.#clock() + 3 * PRESENCE_INTERVAL_MS)
    await this.#table.put<WorkerRow>({ pk: 'workers', sk: worker, busy, expires })
  }

  leave(worker: string): Promise<void> {
    return this.#table.delete({ pk: 'workers', sk: worker })
  }

  async count(): Promise<{ idle: number; busy: number }> {
    const workers = await this.#table.all<WorkerRow>({ partition: 'workers' })
    const busy = workers.filter((worker) => worker.busy).length
    return { idle: workers.length - busy, busy }
  }
}
