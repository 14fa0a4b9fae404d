// A job's status and progress, as views of its last log entry.
import {
  type DownloadPlan,
  isTerminal,
  type JobPlan,
  type JobState,
  STAGE_WEIGHTS,
  STAGES,
  STEP_OF_TYPE,
} from '../../contract/job.ts'
import { describeRef, parseModelRef } from '../../contract/model-ref.ts'
import type { JobResource, ProgressEvent } from '../../contract/resources.ts'
import { seedToJson } from '../../contract/seed.ts'
import { iso } from '../../runtime/clock.ts'
import type { Job } from '../service.ts'

const rounded = (fraction: number): number => Math.floor(fraction * 1e4) / 1e4

function overall({ status, artifactSeqs, itemProgress, count }: JobState): number {
  // 1 means "ended", however it ended, and nothing else does.
  return isTerminal(status) ? 1 : Math.min(rounded((artifactSeqs.length + itemProgress) / Math.max(count, 1)), 0.9999)
}

export function progressOf(state: JobState): ProgressEvent {
  const done = state.artifactSeqs.length
  return {
    progress: overall(state),
    items: Array.from({ length: state.count }, (_, index) => ({
      item_index: index,
      progress: index === done ? rounded(state.itemProgress) : Number(index < done),
    })),
    status: state.status,
    stage: state.stage ?? null,
    step: state.step,
    total_steps: state.totalSteps,
    eta_s: state.etaSeconds,
    bytes: state.bytes,
  }
}

export const STAGE_LIST = STAGES.map((name) => ({ name, weight: STAGE_WEIGHTS[name] }))

/** Without a URL's query, which may be a credential. */
export const shownRef = ({ params }: DownloadPlan): string => describeRef(parseModelRef(params.ref))

export function modelOf(plan: JobPlan, { result }: JobState): Pick<JobResource, 'model_id' | 'model_name'> {
  return plan.type === 'generate'
    ? { model_id: plan.modelId, model_name: plan.modelName }
    : { model_id: result?.model_id, model_name: result?.model_name }
}

export function statusOf({ tail: { state }, plan }: Job): JobResource {
  return {
    id: state.id,
    type: plan.type,
    status: state.status,
    created_at: iso(state.createdAt),
    updated_at: iso(state.updatedAt),
    started_at: state.startedAt === undefined ? undefined : iso(state.startedAt),
    finished_at: state.finishedAt === undefined ? undefined : iso(state.finishedAt),
    expires_at: iso(state.expiresAt),
    steps: [{ name: STEP_OF_TYPE[plan.type], status: state.status }],
    summary: { count: state.count, completed: state.artifactSeqs.length },
    progress: overall(state),
    attempts: state.attempt,
    ...modelOf(plan, state),
    ...(plan.type === 'generate'
      ? { params: { ...plan.params, seed: seedToJson(plan.params.seed) }, provider: plan.provider, preset: plan.preset }
      : { params: { ...plan.params, ref: shownRef(plan) }, outcome: state.result?.outcome }),
    retry_of: plan.retryOf,
    warnings: plan.warnings,
    error: state.failure,
    correlation_id: state.correlationId,
  }
}
