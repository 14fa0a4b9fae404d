// Takes jobs from the queue, one at a time. A message is deleted only when the log no longer needs it.
import { randomUUID } from 'node:crypto'
import { type Message, parseMessage } from '../../lib/aws/queue.ts'
import { isTerminal, type LogEntry } from '../../lib/contract/job.ts'
import { taskMessage } from '../../lib/jobs/dispatcher.ts'
import { PRESENCE_INTERVAL_MS } from '../../lib/jobs/fleet.ts'
import { sizeOf } from '../../lib/models/registry.ts'
import { every, pause } from '../../lib/runtime/clock.ts'
import type { Logger } from '../../lib/runtime/logger.ts'
import type { Services } from '../../lib/runtime/services.ts'
import { runAttempt } from './attempt.ts'
import { claim, freeAt } from './claim.ts'
import { Lease, LeaseLost } from './lease.ts'
import { ModelCache } from './model-cache.ts'
import { Pace } from './pace.ts'
import { patiently } from './patience.ts'
import type { EngineSupervisor } from './supervisor.ts'

/** What a worker tells a parent that started it with an IPC channel. */
export type WorkerGreeting = { ready: true } | { error: string }

export interface Condition {
  busy: boolean
  /** False while no engine can be started. */
  able: boolean
}

/** A receive that its worker abandoned can still take a message, so a new one is hidden only briefly. */
const FIRST_HIDE_SECONDS = 5
/** Loading a bigger model that no job may want would delay the first job. */
const WARM_UP_BYTES = 256 * 1024 * 1024

export class Worker {
  readonly id = randomUUID()
  readonly #services: Services
  readonly #engine: EngineSupervisor
  readonly #logger: Logger
  readonly #models: ModelCache
  readonly #onCondition: (condition: Condition) => void
  readonly #pace = new Pace()
  #able = true
  #busy = false
  #presence = Promise.resolve()

  /** `onCondition` is called as a job starts and ends, and every few seconds between. */
  constructor(services: Services, engine: EngineSupervisor, onCondition: (condition: Condition) => void = () => {}) {
    this.#services = services
    this.#engine = engine
    this.#logger = services.logger.with({ worker: this.id })
    this.#models = new ModelCache(services.modelStore, services.settings, this.#logger)
    this.#onCondition = onCondition
  }

  /** Works until the signal aborts, and then gives back the job in hand. Throws if the engine cannot start. */
  async run(stopping: AbortSignal, onReady?: () => void): Promise<void> {
    // The reporter holds the latest checkpoint, so there is no need to wait for the step in hand.
    stopping.addEventListener('abort', () => this.#engine.stop(), { once: true })
    try {
      await this.#engine.start()
    } catch (error) {
      if (!stopping.aborted) throw error
    }
    if (stopping.aborted) return
    await this.#warmUp(stopping).catch((error) => this.#logger.debug('did not load the default model', { error }))
    await this.#report(false)
    const reporting = every(PRESENCE_INTERVAL_MS, stopping, () => this.#report(this.#busy))
    onReady?.()
    while (!stopping.aborted) {
      try {
        await this.#next(stopping)
      } catch (error) {
        if (!stopping.aborted) this.#logger.warn('could not handle a message; it will come again', { error })
        await pause(1000, stopping)
      }
    }
    await Promise.all([reporting, this.#presence])
    await this.#services.fleet.leave(this.id).catch((error) => this.#logger.debug('could not sign off', { error }))
  }

  async #warmUp(stopping: AbortSignal): Promise<void> {
    const { registry, settings } = this.#services
    const model = await registry.usable(settings.defaultModel)
    if (sizeOf(model) <= WARM_UP_BYTES) await this.#engine.load(await this.#models.folderOf(model, stopping))
  }

  #report(busy: boolean): Promise<void> {
    this.#busy = busy
    this.#onCondition({ busy, able: this.#able })
    this.#presence = this.#presence
      .then(() => this.#services.fleet.report(this.id, this.#busy))
      .catch((error) => this.#logger.debug('could not report', { error }))
    return this.#presence
  }

  async #next(stopping: AbortSignal): Promise<void> {
    const { jobQueue, log, reconciler, settings, clock } = this.#services
    // An engine that has died is replaced before a job depends on it.
    await this.#engine.start().catch((error) => {
      this.#able = false
      throw error
    })
    this.#able = true
    const hideSeconds = Math.min(FIRST_HIDE_SECONDS, settings.leaseSeconds)
    const [message] = await jobQueue.receive({ max: 1, waitSeconds: 20, hideSeconds, signal: stopping })
    if (!message) return
    const task = parseMessage(taskMessage, message.body)
    // Left for the dead-letter queue, where an operator will hear of it.
    if (!task) return this.#logger.error('received a message that is not a task', { message_id: message.id })
    const known = await patiently(() => log.tail(task.job_id))
    if (!known) return jobQueue.delete(message)

    const start = {
      type: 'started',
      worker: this.id,
      messageId: message.id,
      leaseMs: settings.leaseSeconds * 1000,
    } as const
    const { tail, appended } = await log.append(known, (state) => claim(state, start, clock(), settings.maxAttempts))
    const { status, lease } = tail.state
    if (appended && status === 'running') return this.#work(message, tail, stopping)
    if (isTerminal(status)) {
      await reconciler.reconcile(tail)
      return jobQueue.delete(message)
    }
    // A spare message can go. The holder's own must stay, to bring the job back if the holder dies.
    if (lease && lease.messageId !== message.id) return jobQueue.delete(message)
    await jobQueue.hide(message, Math.max((freeAt(tail.state) - clock()) / 1000, 1))
  }

  async #work(message: Message, started: LogEntry, stopping: AbortSignal): Promise<void> {
    const services = this.#services
    const { id, correlationId, tenant, attempt } = started.state
    const logger = this.#logger.with({ job_id: id, correlation_id: correlationId, tenant, attempt })
    logger.info('job started')
    void this.#report(true)
    const lease = new Lease(services, logger, started, message)
    try {
      const plan = await patiently(() => services.log.plan(id))
      const announced = services.reconciler.reconcileOrLeaveToSweep(started, plan)
      const tools = { services, logger, engine: this.#engine, models: this.#models, pace: this.#pace }
      const ending = plan && (await runAttempt({ ...tools, lease, plan, stopping }))
      await announced
      if (ending) await lease.write(ending)
    } catch (error) {
      if (!(error instanceof LeaseLost)) throw error
    } finally {
      await lease.close()
      void this.#report(false)
    }
    logger.info('job left', { status: lease.state.status })
    await this.#leave(message, lease.tail, attempt)
  }

  async #leave(message: Message, tail: LogEntry, attempt: number): Promise<void> {
    const { jobQueue, dispatcher, reconciler, clock } = this.#services
    const { state } = tail
    const handedBack = state.status === 'queued' && state.attempt === attempt
    // Another worker has the job, and perhaps this very message.
    if (!handedBack && !isTerminal(state.status)) return
    await reconciler.reconcileOrLeaveToSweep(tail)
    // A new message, because showing the old one again would count towards the dead-letter queue.
    if (handedBack) await dispatcher.resend(state.id, Math.max(freeAt(state) - clock(), 0))
    // An upload of ours may have landed after the job was ended, and its files were cleared, by someone else.
    else if (state.status !== 'succeeded' || state.attempt !== attempt) await reconciler.prune(tail)
    await jobQueue.delete(message)
  }
}
