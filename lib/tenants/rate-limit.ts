// Requests per minute, counted in the table so that the limit holds across API instances.
import { expiryOf, type Table } from '../aws/table.ts'

const WINDOW_MS = 60_000

export interface Allowance {
  allowed: boolean
  remaining: number
  resetsAt: number
}

export async function countRequest(table: Table, tenant: string, limit: number, now: number): Promise<Allowance> {
  const resetsAt = (Math.floor(now / WINDOW_MS) + 1) * WINDOW_MS
  const row = await table.update<{ requests: number }>(
    { pk: `rate#${tenant}#${resetsAt}`, sk: 'minute' },
    { add: ['requests :one'], set: ['expires = :expires'] },
    { values: { ':one': 1, ':expires': expiryOf(resetsAt + WINDOW_MS) } },
  )
  const used = row?.requests ?? 0
  return { allowed: used <= limit, remaining: Math.max(limit - used, 0), resetsAt }
}
