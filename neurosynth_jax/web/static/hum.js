// Takes an offset and mains hum out of a recording, by the rules of `analysis/hum.py`.

const HOP_SECONDS = 0.1;
export const MAINS_HZ = [50, 60];
const MOST_DRIFT_HZ = 0.35;
const HARMONICS = 30;
export const LOW_HARMONICS = 6;
const BESIDE_HZ = 20;
const PROMINENCE = 3;
const LEAST_POWER_SHARE = 1e-6;
const MOST_QUIET_SHARE = 0.1;
const MOST_FRAMES_WITHOUT = 0.03;
const MOST_CHANGE = 0.025;
const SMOOTHING_FRAMES = 30;

/** @typedef {[real: number, imaginary: number]} Complex */
/** @typedef {{hz: number, level: number}} Harmonic */

/** @param {number} count */
const range = (count) => Array.from({ length: Math.max(count, 0) }, (_, index) => index);

/** @param {number[]} values */
const median = (values) => Float64Array.from(values).sort()[values.length >> 1];

/** @param {Harmonic[]} harmonics */
const powerOf = (harmonics) => harmonics.reduce((sum, { level }) => sum + level ** 2 / 2, 0);

/** Frame k is centred on sample k·hop, under a Hann window of two hops. */
class Frames {
  /** @param {Samples} audio @param {number} rate */
  constructor(audio, rate) {
    this.audio = audio;
    this.rate = rate;
    this.hop = Math.round(HOP_SECONDS * rate);
    this.all = range(Math.ceil(audio.length / this.hop) + 1);
    this.window = Float64Array.from(range(2 * this.hop), (i) => Math.sin((Math.PI * i) / (2 * this.hop)) ** 2);
  }

  /** @param {number} frame @returns {[number, number, number]} Its start, and the part within the audio. */
  #span(frame) {
    const start = (frame - 1) * this.hop;
    return [start, Math.max(start, 0), Math.min(start + 2 * this.hop, this.audio.length)];
  }

  /** Its mean, and its power without that. @param {number} frame */
  moments(frame) {
    const [start, first, end] = this.#span(frame);
    let [total, sum, squares] = [1e-9, 0, 0];
    for (let i = first; i < end; i++) {
      total += this.window[i - start];
      sum += this.window[i - start] * this.audio[i];
      squares += this.window[i - start] * this.audio[i] ** 2;
    }
    return { mean: sum / total, power: Math.max(squares / total - (sum / total) ** 2, 0) };
  }

  /** @param {number} frame @param {number} hz @returns {Complex} Constant for a steady sine. */
  amplitude(frame, hz) {
    const [[start, first, end], step] = [this.#span(frame), (2 * Math.PI * hz) / this.rate];
    const [stepCos, stepSin] = [Math.cos(step), Math.sin(step)];
    let [cos, sin, total, real, imaginary] = [Math.cos(step * first), Math.sin(step * first), 1e-9, 0, 0];
    for (let i = first; i < end; i++) {
      const [weight, turned] = [this.window[i - start], cos * stepCos - sin * stepSin];
      total += weight;
      real += weight * this.audio[i] * cos;
      imaginary -= weight * this.audio[i] * sin;
      sin = sin * stepCos + cos * stepSin;
      cos = turned;
    }
    return [(2 * real) / total, (2 * imaginary) / total];
  }

  /** @param {number} frame @param {number} hz @param {Complex} amplitude */
  subtract(frame, hz, [real, imaginary]) {
    const [[start, first, end], step] = [this.#span(frame), (2 * Math.PI * hz) / this.rate];
    const [stepCos, stepSin] = [Math.cos(step), Math.sin(step)];
    let [cos, sin] = [Math.cos(step * first), Math.sin(step * first)];
    for (let i = first; i < end; i++) {
      this.audio[i] -= this.window[i - start] * (real * cos - imaginary * sin);
      const turned = cos * stepCos - sin * stepSin;
      sin = sin * stepCos + cos * stepSin;
      cos = turned;
    }
  }
}

/**
 * A cleaned copy, and the level in dBFS of the hum that was there.
 * @param {Samples} audio @param {number} rate
 */
export function removeHum(audio, rate) {
  const frames = new Frames(audio.slice(), rate);
  const moments = frames.all.map((frame) => frames.moments(frame));
  const [means, powers] = [moments.map(({ mean }) => mean), moments.map(({ power }) => power)];
  const loudest = powers.reduce((a, b) => Math.max(a, b));
  const offsets = means.map((_, frame) => median(means.slice(Math.max(frame - 2, 0), frame + 3)));
  const steps = means.slice(1).map((mean, frame) => (mean - means[frame]) ** 2);
  const least = Math.max(LEAST_POWER_SHARE * loudest, PROMINENCE ** 2 * median(steps));
  if (median(offsets.map((x) => x ** 2)) > least) {
    offsets.forEach((offset, frame) => frames.subtract(frame, 0, [offset, 0]));
  }
  const [harmonics] = MAINS_HZ.map((hz) => findHum(frames, powers, loudest, hz)).sort((a, b) => powerOf(b) - powerOf(a));
  const power = powerOf(harmonics);
  for (const harmonic of harmonics) {
    steadyPart(frames, harmonic).forEach((amplitude, frame) => {
      if (powers[frame] > power / 4) frames.subtract(frame, harmonic.hz, amplitude);
    });
  }
  return { audio: frames.audio, humDb: 10 * Math.log10(power) };
}

/** @param {Frames} frames @param {Harmonic} harmonic @returns {Complex[]} */
function steadyPart(frames, { hz, level }) {
  const seen = frames.all.map((frame) => frames.amplitude(frame, hz));
  const weights = seen.map((now, frame) => {
    const [before, after] = [seen[frame - 1] ?? now, seen[frame + 1] ?? now];
    const roughness = Math.hypot(...now.map((x, part) => x - (before[part] + after[part]) / 2));
    return ((roughness ** 2 + (Math.hypot(...now) - level) ** 2) / level ** 2 + 0.01) ** -2;
  });
  return frames.all.map((frame) => {
    let [real, imaginary, total] = [0, 0, 0];
    const end = Math.min(frame + SMOOTHING_FRAMES + 1, seen.length);
    for (let other = Math.max(frame - SMOOTHING_FRAMES, 0); other < end; other++) {
      const weight = weights[other] / (1 + (other - frame) ** 2) ** 2;
      real += weight * seen[other][0];
      imaginary += weight * seen[other][1];
      total += weight;
    }
    total = Math.max(total, Math.hypot(real, imaginary) / (1.5 * level));
    return [real / total, imaginary / total];
  });
}

/**
 * @param {Frames} frames @param {number[]} powers @param {number} loudest @param {number} mainsHz
 * @returns {Harmonic[]}
 */
function findHum(frames, powers, loudest, mainsHz) {
  const sounding = frames.all.filter((frame) => powers[frame] > 1e-14);
  const inner = frames.all.slice(sounding[0] + 2, sounding[sounding.length - 1] - 2);
  if (inner.length < 6) return [];
  const withNext = (/** @type {number} */ frame) => Math.max(powers[frame], powers[frame + 1]);
  const quiet = [...inner]
    .sort((a, b) => withNext(a) - withNext(b))
    .slice(Math.floor(MOST_FRAMES_WITHOUT * inner.length))
    .slice(0, Math.min(Math.max(Math.floor(inner.length / 10), 3), 40));
  if (median(quiet.map((frame) => powers[frame])) > MOST_QUIET_SHARE * loudest) return [];
  const levelAt = (/** @type {number} */ hz) => median(quiet.map((frame) => Math.hypot(...frames.amplitude(frame, hz))));
  /** @param {number} baseHz @param {number} count */
  const prominent = (baseHz, count) =>
    range(count)
      .map((index) => (index + 1) * baseHz)
      .filter((hz) => hz + BESIDE_HZ < frames.rate / 2)
      .map((hz) => ({ hz, level: levelAt(hz), beside: Math.max(levelAt(hz - BESIDE_HZ), levelAt(hz + BESIDE_HZ)) }))
      .filter(({ level, beside }) => level > PROMINENCE * beside);

  const [strongest] = prominent(mainsHz, LOW_HARMONICS).sort((a, b) => b.level - a.level);
  if (!strongest) return [];
  const steps = quiet.map((frame) => {
    const [[a, b], [c, d]] = [frame, frame + 1].map((one) => frames.amplitude(one, strongest.hz));
    return { angle: Math.atan2(a * d - b * c, a * c + b * d), change: Math.log(Math.hypot(c, d) / Math.hypot(a, b)) };
  });
  const turns = median(steps.map(({ angle }) => angle)) / (2 * Math.PI);
  const driftHz = (turns * frames.rate * mainsHz) / (frames.hop * strongest.hz);
  const change = median(steps.map((step) => Math.abs(step.change)));
  if (Math.abs(driftHz) > MOST_DRIFT_HZ || change > MOST_CHANGE + (1.5 * strongest.beside) / strongest.level) return [];
  const harmonics = prominent(mainsHz + driftHz, HARMONICS).filter(({ level }) => level <= PROMINENCE * strongest.level);
  const power = powerOf(harmonics);
  const lasts = inner.filter((frame) => powers[frame] < power / 2).length <= MOST_FRAMES_WITHOUT * inner.length;
  return lasts && power > LEAST_POWER_SHARE * loudest ? harmonics : [];
}
