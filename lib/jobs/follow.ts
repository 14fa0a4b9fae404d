// Follows a job's log as it grows.
import { isTerminal, type LogEntry } from '../contract/job.ts'
import { pause } from '../runtime/clock.ts'
import type { JobLog } from './log.ts'

/** Word that a log has grown, where the platform can give it. Without it, followers poll. */
export interface LogWatcher {
  /** Returns the function that stops watching. */
  watch(jobId: string, onChange: () => void): () => void
}

const POLL_MS = { first: 50, running: 500, queued: 2000, watched: 5000 }

/** The entries after `seq`, up to and including the terminal one, or until the signal aborts. */
export async function* follow(
  log: JobLog,
  watcher: LogWatcher | undefined,
  { id, seq, signal }: { id: string; seq: number; signal: AbortSignal },
): AsyncGenerator<LogEntry> {
  let changed = new AbortController()
  const wake = () => changed.abort()
  const unwatch = watcher?.watch(id, wake)
  signal.addEventListener('abort', wake)
  try {
    let delay = POLL_MS.first
    let longest = POLL_MS.running
    while (!signal.aborted) {
      changed = new AbortController()
      for await (const entry of log.after(id, seq)) {
        yield entry
        if (isTerminal(entry.state.status)) return
        seq = entry.seq
        delay = POLL_MS.first
        longest = entry.state.status === 'queued' ? POLL_MS.queued : POLL_MS.running
      }
      await pause(watcher ? POLL_MS.watched : delay, changed.signal)
      delay = Math.min(delay * 1.5, longest)
    }
  } finally {
    signal.removeEventListener('abort', wake)
    unwatch?.()
  }
}
