// Feeds the job queue fairly: each tenant has only a couple of jobs waiting in it, and the rest are held in its
// ledger. A worker that takes one lets the next in, so a lone tenant still fills the whole fleet.
import { z } from 'zod'
import type { Queue } from '../aws/queue.ts'
import type { Account, Ledger } from './ledger.ts'
import type { FirstEntry, JobLog } from './log.ts'

/** Two, so that a message that is lost or slow does not hold up its tenant. */
const WINDOW = 2

/** What a worker needs of a task. The log, not the message, says what to make. */
export const taskMessage = z.object({ job_id: z.uuid() })

export class Dispatcher {
  readonly #ledger: Ledger
  readonly #log: JobLog
  readonly #queue: Queue

  constructor(ledger: Ledger, log: JobLog, queue: Queue) {
    this.#ledger = ledger
    this.#log = log
    this.#queue = queue
  }

  /** Sends the tenant's oldest held jobs until its window is full. */
  async fill(tenant: string, known?: Account): Promise<void> {
    let account = known ?? (await this.#ledger.read(tenant))
    const tried = new Set<string>()
    while (account.entries.filter(({ phase }) => phase === 'sent').length < WINDOW) {
      const next = account.entries.find(({ id, phase }) => phase === 'held' && !tried.has(id))
      if (!next) return
      tried.add(next.id)
      const first = await this.#log.first(next.id)
      // Its submit has yet to store it, and will fill the window itself afterwards.
      if (!first) continue
      const moved = await this.#ledger.move(tenant, next.id, 'sent', 'held')
      account = moved ?? (await this.#ledger.read(tenant))
      if (!moved) continue
      try {
        await this.#send(first)
      } catch (error) {
        await this.#ledger.move(tenant, next.id, 'held', 'sent')
        throw error
      }
    }
  }

  /** Sends a job that has been through the window before. A spare message does no harm. */
  async resend(id: string, delayMs = 0): Promise<void> {
    const first = await this.#log.first(id)
    if (first) await this.#send(first, delayMs)
  }

  async #send({ event, state }: FirstEntry, delayMs = 0): Promise<void> {
    const { params, preset, modelId } = event.plan
    const task = {
      task: 'jobs.generate',
      job_id: state.id,
      step: 'generate',
      params,
      preset: preset ?? null,
      count: params.count,
      model_id: modelId,
      correlation_id: state.correlationId,
    }
    await this.#queue.send(task, delayMs / 1000)
  }
}
