// A workload's results as Markdown: the contenders' figures, and the targets.
import { median } from '../measure.ts'
import { CONTENDERS } from './contenders.ts'

const NONE = '–'
const shown = (format) => (value) => (value === undefined || Number.isNaN(value) ? NONE : format(value))
const figure = shown((value) => (value >= 100 ? value.toFixed(0) : value.toPrecision(3)))
const percent = shown((value) => `${(value * 100).toFixed(1)}%`)
const times = shown((value) => `${value.toFixed(2)}×`)
const gib = shown((mib) => (mib / 1024).toFixed(2))
const decibels = shown((value) => (value === Number.POSITIVE_INFINITY ? 'equal' : value.toFixed(1)))
const middle = (values) => median(values ?? [])
const range = (values, format) => `${format(Math.min(...values))}–${format(Math.max(...values))}`
const peakOf = ({ rates }) => Math.max(...Object.values(rates))

const table = (head, rows) =>
  [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n')

const COLUMNS = {
  'Picture, s': ({ pictures }) => figure(middle(pictures)),
  'Spread (pictures)': ({ pictures }) => (pictures.length ? `${range(pictures, figure)} (${pictures.length})` : NONE),
  'Step, s': ({ steps }) => figure(middle(steps)),
  'Decode, s': ({ decodes }) => figure(middle(decodes)),
  'Load, s': ({ load }) => figure(load),
  'Cold to first step, s': ({ cold }) => figure(cold),
  'Peak GiB (anonymous)': ({ memory, load }) => (load ? `${gib(memory.peakMiB)} (${gib(memory.anonymousMiB)})` : NONE),
  'PSNR, dB (least)': ({ psnr }) =>
    psnr?.length ? `${decibels(median(psnr))} (${decibels(Math.min(...psnr))})` : NONE,
  'Share of peak': ({ flops, pictures }, peak) => percent(flops / middle(pictures) / peak),
}

export function lineOf(name, result) {
  const cells = Object.entries(COLUMNS).map(([column, cell]) => `${column}: ${cell(result, peakOf(result))}`)
  return [name, ...cells.filter((cell) => !cell.endsWith(NONE)), result.problem].filter(Boolean).join('; ')
}

function targetsOf(work, results) {
  const { exact, fast, onnx } = results
  const time = (result) => middle(result?.pictures)
  const ready = (result) => result?.cold - result?.steps[0]
  const peak = (result) => (result?.problem ? undefined : result?.memory.peakMiB)
  const [quickest] = Object.keys(results)
    .filter((name) => CONTENDERS[name].isPeer && time(results[name]))
    .sort((a, b) => time(results[a]) - time(results[b]))
  const row = (words, meets) => (measure, value, format, target) =>
    value === undefined || Number.isNaN(value)
      ? []
      : [[measure, format(value), `${words} ${format(target)}`, meets(value, target) ? 'met' : 'missed']]
  const atLeast = row('at least', (value, target) => value >= target)
  const atMost = row('at most', (value, target) => value <= target)
  const under = row('under', (value, target) => value < target)
  const againstQuickest = `\`fast\` against the quickest peer (${CONTENDERS[quickest]?.title})`
  const own = work.name === 'sdxl' && !exact?.problem ? exact?.memory.anonymousMiB : undefined
  return [
    atLeast('`exact` against diffusers float32', time(results['diffusers-float32']) / time(exact), times, 1.7),
    atLeast('`exact` against the stock export', time(onnx) / time(exact), times, 1.15),
    atMost("Share of the stock export's memory", peak(exact) / peak(onnx), percent, 0.7),
    atLeast(againstQuickest, time(results[quickest]) / time(fast), times, 2),
    atLeast('Cold model to the end of the first step, against the stock export', onnx?.cold / exact?.cold, times, 3),
    atLeast('The same, to its start', ready(onnx) / ready(exact), times, 3),
    under("The engine's anonymous memory at its peak, GiB", own, gib, 16 * 1024),
    under('Time outside the runtime', work.fullSize && middle(exact?.outside), percent, 0.02),
    atLeast('Engine busy while the queue is full', exact?.busy, percent, work.backlog.target),
    under(
      'Submit to first progress event, ms',
      work.fullSize ? undefined : middle(exact?.firstProgress) * 1000,
      figure,
      100,
    ),
    under(
      'Submit to the progress event of the first step, ms',
      work.fullSize ? undefined : middle(exact?.firstRunning) * 1000,
      figure,
      100,
    ),
  ].flat()
}

function notesOf([name, { version, note, pictures, problem, reused, date }]) {
  const notes = [
    version && `version ${version}`,
    note,
    pictures.length === 1 && 'its one picture is the first after loading, which can be slower than later ones',
    problem && `**could not finish**: ${problem}`,
    reused && `run of ${date}`,
  ].filter(Boolean)
  return notes.length ? [`- ${CONTENDERS[name].title}: ${notes.join('; ')}`] : []
}

export function reportOf(work, results) {
  const entries = Object.keys(CONTENDERS).flatMap((name) => (results[name] ? [[name, results[name]]] : []))
  const peaks = entries.map(([, result]) => peakOf(result) / 1e9)
  // The best of them, since one that was measured at a slow moment would flatter its contender.
  const peak = Math.max(...peaks) * 1e9
  const rows = entries.map(([name, result]) => [
    CONTENDERS[name].title,
    ...Object.values(COLUMNS).map((cell) => cell(result, peak)),
  ])
  const targets = targetsOf(work, results)
  return [
    `### ${work.title}, ${work.size}×${work.size}, steps: ${work.steps}`,
    `${work.scheduler}, guidance ${work.guidance}, ${work.device}, threads: ${work.threads}. ` +
      `A picture is nominally ${figure(entries[0][1].flops / 1e9)} GFLOP. The matrix-multiply peak, measured before ` +
      `each contender, was ${range(peaks, figure)} GFLOP/s.`,
    table(['Contender', ...Object.keys(COLUMNS)], rows),
    entries.flatMap(notesOf).join('\n'),
    targets.length && table(['Measure', 'Result', 'Target', 'Verdict'], targets),
  ]
    .filter(Boolean)
    .join('\n\n')
}
