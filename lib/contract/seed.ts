// Seeds are 64 bits wide, which JSON numbers are not: they are kept as decimal strings.
import { z } from 'zod'

export const MAX_SEED = 2n ** 64n - 1n
const RULE = `must be an integer from 0 to ${MAX_SEED}, or -1 for a random one`

/** Gives the seed in decimal, or undefined for "random". */
export const seedField = z
  .union([z.number().meta({ type: 'integer', minimum: -1, maximum: Number.MAX_SAFE_INTEGER }), z.string()], {
    error: RULE,
  })
  .transform((value, context) => {
    const refuse = (message: string) => {
      context.issues.push({ code: 'custom', message, input: value })
      return z.NEVER
    }
    if (typeof value === 'number' && value > Number.MAX_SAFE_INTEGER) {
      return refuse(`above ${Number.MAX_SAFE_INTEGER} loses digits as a JSON number: send it as a string`)
    }
    const digits = String(value).trim()
    if (digits === '-1') return undefined
    return /^\d{1,30}$/.test(digits) && BigInt(digits) <= MAX_SEED ? BigInt(digits).toString() : refuse(RULE)
  })

export function seedOfImage(jobSeed: string, index: number): bigint {
  return BigInt.asUintN(64, BigInt(jobSeed) + BigInt(index))
}

/** A number while JSON can carry it exactly, a string beyond. */
export function seedToJson(seed: string): number | string {
  return Number.isSafeInteger(Number(seed)) ? Number(seed) : seed
}
