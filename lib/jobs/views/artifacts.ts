// A job's images, each with a URL to fetch it from.
import type { JobState } from '../../contract/job.ts'
import { LIMITS } from '../../contract/limits.ts'
import type { ArtifactResource } from '../../contract/resources.ts'
import { seedToJson } from '../../contract/seed.ts'
import { iso } from '../../runtime/clock.ts'
import type { Services } from '../../runtime/services.ts'

export async function artifactsOf({ log, bucket, clock }: Services, state: JobState): Promise<ArtifactResource[]> {
  // A signature counts in whole seconds.
  const signedAt = Math.floor(clock() / 1000) * 1000
  return Promise.all(
    (await log.artifacts(state)).map(async ({ id, format, width, height, seed, item, key }) => ({
      id,
      format,
      width,
      height,
      seed: seedToJson(seed),
      item_index: item,
      s3_key: key,
      url: await bucket.presign(key, signedAt, LIMITS.artifactUrlSeconds),
      expires_at: iso(signedAt + LIMITS.artifactUrlSeconds * 1000),
    })),
  )
}
