// A change of sample rate by a windowed sinc, block by block.

const ZEROS = 16; // Of the sinc, on each side.
const STEPS = 256; // Table entries between two zeros.
const KERNEL = Float32Array.from({ length: ZEROS * STEPS + 2 }, (_, index) => {
  const x = (Math.PI * index) / STEPS;
  const window = 0.42 + 0.5 * Math.cos(x / ZEROS) + 0.08 * Math.cos((2 * x) / ZEROS);
  return index ? (window * Math.sin(x)) / x : 1;
});

export class Resampler {
  /** @param {number} fromRate @param {number} toRate */
  constructor(fromRate, toRate) {
    this.stride = fromRate / toRate;
    this.band = 0.9 * Math.min(1, toRate / fromRate);
    this.reach = Math.floor(ZEROS / this.band);
    this.waiting = new Float32Array(this.reach);
    this.place = this.reach;
  }

  /** @param {Samples} block */
  process(block) {
    if (this.stride === 1) return block;
    const { band, reach } = this;
    const input = new Float32Array(this.waiting.length + block.length);
    input.set(this.waiting);
    input.set(block, this.waiting.length);
    const count = Math.max(Math.ceil((input.length - reach - this.place) / this.stride), 0);
    const output = new Float32Array(count);
    for (let index = 0; index < count; index++, this.place += this.stride) {
      let sum = 0;
      for (let tap = Math.ceil(this.place) - reach; tap < this.place + reach; tap++) {
        const distance = Math.abs(tap - this.place) * band * STEPS;
        const entry = Math.floor(distance);
        sum += input[tap] * (KERNEL[entry] + (KERNEL[entry + 1] - KERNEL[entry]) * (distance - entry));
      }
      output[index] = sum * band;
    }
    const used = Math.floor(this.place) - reach;
    this.waiting = input.slice(used);
    this.place -= used;
    return output;
  }
}
