// Gaussian noise as torch.randn draws it from a CPU generator: a Mersenne Twister (MT19937) and Box-Muller.

const WORDS = 624
const LAG = 397
/** torch transforms uniform numbers 16 at a time, pairing each of the first 8 with the one 8 further on. */
const BLOCK = 16

export class NoiseGenerator {
  /** The twister's words, then the position of the next one. */
  readonly #state: Uint32Array

  constructor(state: Uint32Array) {
    this.#state = state.slice()
  }

  /** As in torch, only the low 32 bits of the seed count. */
  static seeded(seed: bigint): NoiseGenerator {
    const state = new Uint32Array(WORDS + 1)
    let word = Number(BigInt.asUintN(32, seed))
    for (let i = 0; i < WORDS; i++) {
      state[i] = word
      word = Math.imul(1812433253, word ^ (word >>> 30)) + i + 1
    }
    state[WORDS] = WORDS
    return new NoiseGenerator(state)
  }

  snapshot(): Uint32Array {
    return this.#state.slice()
  }

  normal(count: number): Float32Array {
    // torch has another method for fewer, which no picture is small enough to need.
    if (count < BLOCK) throw new RangeError(`Noise is drawn at least ${BLOCK} values at a time, not ${count}`)
    const values = this.#uniform(count)
    for (let start = 0; start + BLOCK <= count; start += BLOCK) boxMuller(values, start)
    if (count % BLOCK !== 0) {
      values.set(this.#uniform(BLOCK), count - BLOCK)
      boxMuller(values, count - BLOCK)
    }
    return values
  }

  #uniform(count: number): Float32Array {
    return new Float32Array(count).map(() => (this.#nextWord() & 0xffffff) / 2 ** 24)
  }

  #nextWord(): number {
    if (this.#state[WORDS] === WORDS) this.#twist()
    const position = this.#state[WORDS] as number
    this.#state[WORDS] = position + 1
    let word = this.#state[position] as number
    word ^= word >>> 11
    word ^= (word << 7) & 0x9d2c5680
    word ^= (word << 15) & 0xefc60000
    return word ^ (word >>> 18)
  }

  #twist(): void {
    const word = (index: number): number => this.#state[index % WORDS] as number
    for (let i = 0; i < WORDS; i++) {
      const joined = (word(i) & 0x80000000) | (word(i + 1) & 0x7fffffff)
      this.#state[i] = word(i + LAG) ^ (joined >>> 1) ^ (joined & 1 ? 0x9908b0df : 0)
    }
    this.#state[WORDS] = 0
  }
}

function boxMuller(values: Float32Array, start: number): void {
  for (let i = start; i < start + BLOCK / 2; i++) {
    const radius = Math.sqrt(-2 * Math.log(1 - (values[i] as number)))
    const angle = Math.fround(2 * Math.PI * (values[i + BLOCK / 2] as number))
    values[i] = radius * Math.cos(angle)
    values[i + BLOCK / 2] = radius * Math.sin(angle)
  }
}
