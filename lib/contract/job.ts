// A job as it is stored: what was asked for, the events of its log, and the state they add up to.
import type { Failure } from './errors.ts'
import type { SchedulerName } from './schedulers.ts'

export const JOB_STATUSES = ['queued', 'running', 'succeeded', 'failed', 'cancelled'] as const
export type JobStatus = (typeof JOB_STATUSES)[number]

export const IMAGE_FORMATS = ['png', 'jpg', 'webp'] as const
export type ImageFormat = (typeof IMAGE_FORMATS)[number]

export const MEDIA_TYPES: Record<ImageFormat, string> = { png: 'image/png', jpg: 'image/jpeg', webp: 'image/webp' }

/** The stages of one image, in order, with each one's share of its progress. */
export const STAGE_WEIGHTS = {
  initializing: 0,
  loading_models: 0.02,
  encoding: 0.03,
  sampling: 0.85,
  decoding: 0.07,
  post_processing: 0.03,
} as const
export type Stage = keyof typeof STAGE_WEIGHTS
export const STAGES = Object.keys(STAGE_WEIGHTS) as [Stage, ...Stage[]]

export function isTerminal(status: JobStatus): boolean {
  return status !== 'queued' && status !== 'running'
}

export interface Size {
  width: number
  height: number
}

/** A request with every default filled in. */
export interface JobParams extends Size {
  prompt: string
  negative_prompt: string
  steps: number
  guidance: number
  scheduler: SchedulerName
  seed: string
  count: number
  format: ImageFormat
  embed_metadata: boolean
  speed: 'exact'
  loras: { name: string; weight: number }[]
  vae?: string
}

interface PlanBase {
  webhook?: string
  retryOf?: string
  warnings: string[]
}

export interface GeneratePlan extends PlanBase {
  type: 'generate'
  modelId: string
  modelName: string
  params: JobParams
  /** The size the model draws at. It differs from the size asked for when the model has a native size. */
  drawSize: Size
  provider?: string
  preset?: string
}

export interface DownloadParams {
  ref: string
  name?: string
  sha256?: string
  t5: boolean
  force: boolean
  verify_only: boolean
}

export interface DownloadPlan extends PlanBase {
  type: 'model_download'
  params: DownloadParams
}

/** What to do. It never changes once the job is accepted. */
export type JobPlan = GeneratePlan | DownloadPlan

export const STEP_OF_TYPE = { generate: 'generate', model_download: 'download' } as const

export const DOWNLOAD_OUTCOMES = ['installed', 'already_installed', 'verified'] as const

export interface DownloadResult {
  model_id: string
  model_name: string
  outcome: (typeof DOWNLOAD_OUTCOMES)[number]
}

/** Of a download. The total is 0 while it is unknown. */
export interface Transfer {
  done: number
  total: number
}

export const imagesOf = (plan: JobPlan): number => (plan.type === 'generate' ? plan.params.count : 0)

/** Who asked, and in which request. */
export interface Origin {
  tenant: string
  userId: string
  correlationId: string
}

export interface Artifact extends Size {
  id: string
  item: number
  key: string
  format: ImageFormat
  seed: string
}

export type JobEvent =
  | { type: 'created'; plan: JobPlan; origin: Origin }
  | { type: 'started'; worker: string; messageId: string; leaseMs: number; takenFrom?: string }
  | { type: 'heartbeat' }
  | { type: 'stage'; stage: Stage }
  /** Shows progress in a stage that lasts, where there is no step to report. */
  | { type: 'pulse' }
  | { type: 'progress'; step: number; etaSeconds: number | null }
  | { type: 'preview'; step: number; jpegBase64: string }
  | { type: 'checkpoint'; step: number; key: string }
  | { type: 'resumed'; step: number }
  | { type: 'artifact'; artifact: Artifact }
  /** The worker gave the job back: because it is stopping, or with the failure that ended its attempt. */
  | { type: 'released'; failure?: Failure; delayMs: number; dropCheckpoint?: boolean }
  | { type: 'transfer'; bytes: Transfer; etaSeconds: number | null }
  | { type: 'succeeded'; result?: DownloadResult }
  | { type: 'failed'; failure: Failure }
  | { type: 'cancelled' }
  | { type: 'deleted' }

/** Times are milliseconds since 1970. Images are made in order, so the one in hand is `artifactSeqs.length`. */
export interface JobState {
  id: string
  type: JobPlan['type']
  tenant: string
  correlationId: string
  status: JobStatus
  createdAt: number
  updatedAt: number
  startedAt?: number
  finishedAt?: number
  expiresAt: number
  count: number
  totalSteps: number
  /** How often the job was started. A worker may write only while this is the number it started. */
  attempt: number
  /** The kind of each attempt that failed since the last finished image. */
  failures: string[]
  lease?: { worker: string; messageId: string; ms: number; until: number }
  notBefore?: number
  stage?: Stage
  step: number
  /** Of the image in hand, from 0 to 1. It does not fall when an attempt starts over. */
  itemProgress: number
  etaSeconds: number | null
  /** Where in the log the finished images are. */
  artifactSeqs: number[]
  checkpointKey?: string
  bytes?: Transfer
  result?: DownloadResult
  /** Whether the job may have stored objects other than its images. */
  hasLeftovers?: boolean
  hasWebhook?: boolean
  failure?: Failure
  deleted?: boolean
}

/** One entry of a log. It carries the state it led to, so the last entry alone answers for the job. */
export interface LogEntry {
  seq: number
  event: JobEvent
  state: JobState
}
