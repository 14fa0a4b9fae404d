// Where a job's objects are in the bucket. Keys follow from the job alone, so a second attempt makes no copies.
import { v5 as uuidv5 } from 'uuid'
import type { Bucket } from '../aws/bucket.ts'
import type { Artifact, JobParams, JobState } from '../contract/job.ts'
import { seedOfImage } from '../contract/seed.ts'

export const prefixOf = ({ tenant, id }: Pick<JobState, 'tenant' | 'id'>): string => `dreamforge/${tenant}/jobs/${id}/`

export function artifactOf(
  state: JobState,
  { width, height, format, seed: jobSeed }: JobParams,
  item: number,
): Artifact {
  const seed = seedOfImage(jobSeed, item).toString()
  const name = `${Math.floor(state.createdAt / 1000)}_${item}_${width}x${height}_${seed}.${format}`
  return {
    id: uuidv5(`generate/${item}`, state.id),
    item,
    key: `${prefixOf(state)}generate/${name}`,
    format,
    width,
    height,
    seed,
  }
}

/** Each attempt has its own, so a worker that lost its lease cannot overwrite its successor's. */
export const checkpointKeyOf = (state: JobState): string => `${prefixOf(state)}checkpoints/${state.attempt}`

/** Deletes every object of a job but the given artifacts. */
export async function pruneFiles(
  bucket: Bucket,
  state: Pick<JobState, 'tenant' | 'id'>,
  keep: Artifact[],
): Promise<void> {
  const kept = new Set(keep.map(({ key }) => key))
  const keys = await Array.fromAsync(bucket.list(prefixOf(state)))
  await Promise.all(keys.filter((key) => !kept.has(key)).map((key) => bucket.delete(key)))
}
