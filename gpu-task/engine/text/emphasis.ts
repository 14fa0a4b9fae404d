// AUTOMATIC1111's emphasis syntax: (word), (word:1.2), [word] and backslash escapes.

export interface WeightedText {
  text: string
  weight: number
}

/** Far beyond any useful weight, and small enough that no network overflows. */
export const MAX_WEIGHT = 100
const STEP = 1.1
const PIECE = /\\(?<escaped>[()[\]\\])|:\s*(?<weight>[+-]?(?:\d+(?:\.\d*)?|\.\d+))\s*\)|[^\\()[\]:]+|./gs

/** A bracket's factor is known only when it closes, so text points to its brackets and is weighed at the end. */
interface Bracket {
  outer: Bracket | undefined
  factor: number
}

/** An unclosed bracket reaches to the end; a closing one with no partner is text. */
export function parseEmphasis(prompt: string): WeightedText[] {
  const brackets: Bracket[] = []
  const pieces: { text: string; round: Bracket | undefined; square: Bracket | undefined }[] = []
  // The two kinds nest independently of each other.
  let round: Bracket | undefined
  let square: Bracket | undefined
  for (const { 0: piece, groups = {} } of prompt.matchAll(PIECE)) {
    if (piece === '(') {
      round = { outer: round, factor: STEP }
      brackets.push(round)
    } else if (piece === '[') {
      square = { outer: square, factor: 1 / STEP }
      brackets.push(square)
    } else if (round && (piece === ')' || groups.weight)) {
      if (groups.weight) round.factor = Number(groups.weight)
      round = round.outer
    } else if (square && piece === ']') {
      square = square.outer
    } else {
      pieces.push({ text: groups.escaped ?? piece, round, square })
    }
  }

  // Kept finite throughout, because infinity times a weight of zero is NaN.
  const finite = (value: number): number => clamp(value, Number.MAX_VALUE)
  for (const bracket of brackets) bracket.factor = finite(finite(bracket.factor) * (bracket.outer?.factor ?? 1))

  const runs: WeightedText[] = []
  for (const piece of pieces) {
    const weight = clamp((piece.round?.factor ?? 1) * (piece.square?.factor ?? 1), MAX_WEIGHT)
    const last = runs.at(-1)
    if (last?.weight === weight) last.text += piece.text
    else runs.push({ text: piece.text, weight })
  }
  return runs
}

function clamp(value: number, limit: number): number {
  return Math.max(-limit, Math.min(limit, value))
}
