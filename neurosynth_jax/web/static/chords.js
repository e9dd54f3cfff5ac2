// The chords in a pitch track, and a note to play for each, as `analysis/chords.py` finds them.

const [LONG_SECONDS, SHORT_SECONDS] = [0.128, 0.048];
const HIGHEST_HZ = 5000;
const [FAINTEST_PARTIAL, FAINTEST_ROOT, FAINTEST_NOTE] = [0.01, 0.03, 0.1];
const TOLERANCE = 0.025;
const MOST_FOREIGN_POWER = 0.05;
const [SHORT_SERIES, LONG_SERIES] = [4, 6];
const STANDING_OUT = 1.5;
const FAR_SEMITONES = 7.5;
const VOTING_FRAMES = 9;

/** @typedef {{hz: number, amplitude: number}} Peak */

/** @param {number[]} values */
const sum = (values) => values.reduce((a, b) => a + b, 0);

/** @param {number} hz */
const toMidi = (hz) => 69 + 12 * Math.log2(hz / 440);

/**
 * The log magnitudes of the Fourier transform, by Stockham's algorithm.
 * @param {Float64Array<ArrayBuffer>} samples Their count is a power of two.
 */
function logSpectrum(samples) {
  const half = samples.length / 2;
  let [re, im, nextRe, nextIm] = [samples, ...[0, 0, 0].map(() => new Float64Array(2 * half))];
  for (let stride = 1; stride <= half; stride *= 2) {
    for (let first = 0; first < half; first += stride) {
      const [cos, sin] = [Math.cos((Math.PI * first) / half), -Math.sin((Math.PI * first) / half)];
      for (let from = first; from < first + stride; from++) {
        const x = re[from] - re[from + half];
        const y = im[from] - im[from + half];
        nextRe[from + first] = re[from] + re[from + half];
        nextIm[from + first] = im[from] + im[from + half];
        nextRe[from + first + stride] = x * cos - y * sin;
        nextIm[from + first + stride] = x * sin + y * cos;
      }
    }
    [re, im, nextRe, nextIm] = [nextRe, nextIm, re, im];
  }
  return re.subarray(0, HIGHEST_HZ * LONG_SECONDS).map((x, bin) => Math.log(Math.hypot(x, im[bin]) + 1e-20));
}

/**
 * Rising in frequency. The strongest has an amplitude of 1.
 * @param {Samples} audio @param {number} centre @param {number} seconds @param {number} rate
 * @returns {Peak[]}
 */
function findPartials(audio, centre, seconds, rate) {
  const [samples, size] = [new Float64Array(Math.round(LONG_SECONDS * rate)), Math.round(seconds * rate)];
  for (let index = 0; index < size; index++) {
    const cos = Math.cos((2 * Math.PI * index) / (size - 1));
    samples[index] = (audio[centre - size / 2 + index] ?? 0) * (0.34 - 0.5 * cos + 0.16 * cos * cos); // Blackman's window.
  }
  const [levels, peaks] = [logSpectrum(samples), /** @type {Peak[]} */ ([])];
  for (let bin = 2; bin < levels.length - 1; bin++) {
    const [below, at, above] = [levels[bin - 1], levels[bin], levels[bin + 1]];
    if (at <= below || at < above) continue;
    peaks.push({ hz: (bin + (below - above) / (2 * (below - at + above - at))) / LONG_SECONDS, amplitude: Math.exp(at) });
  }
  const strongest = Math.max(...peaks.map((peak) => peak.amplitude));
  for (const peak of peaks) peak.amplitude /= strongest;
  return peaks.filter((peak) => peak.amplitude > FAINTEST_PARTIAL);
}

/**
 * A partial's number among the harmonics of `f0`, or 0 if it is none of them.
 * @param {{hz: number}} partial @param {number} f0
 */
function harmonic({ hz }, f0) {
  const number = Math.round(hz / f0);
  return Math.abs(hz / f0 - number) < Math.min(TOLERANCE * number, 0.25) ? number : 0;
}

/** @param {Peak[]} partials @param {number} f0 */
function hasRoot(partials, f0) {
  const root = Math.max(0, ...partials.filter((partial) => harmonic(partial, f0) === 1).map((partial) => partial.amplitude));
  return root > FAINTEST_ROOT && partials.every(({ hz, amplitude }) => amplitude <= root || harmonic({ hz: f0 }, hz) <= 2);
}

/** @param {Peak[]} partials @param {number} f0 */
function findUpperNote(partials, f0) {
  const numbered = partials.map((partial) => ({ ...partial, number: harmonic(partial, f0) }));
  const notes = numbered.filter(({ number, amplitude }) => {
    const beside = numbered.filter((other) => Math.abs(other.number - number) === 1);
    return number > 1 && amplitude > FAINTEST_NOTE && beside.every((other) => number * amplitude > STANDING_OUT * other.number * other.amplitude);
  });
  return notes.sort((a, b) => b.amplitude - a.amplitude)[0]?.hz ?? f0;
}

/** @param {Peak[]} partials @param {number} f0 */
function hasSeries(partials, f0) {
  const series = [...new Set(partials.map((partial) => harmonic(partial, f0)))].filter(Boolean).slice(0, LONG_SERIES);
  if (series.length < SHORT_SERIES || series[series.length - 1] - series[0] >= series.length) return false;
  return series.length === LONG_SERIES || series[0] < SHORT_SERIES;
}

/** @param {Peak[]} partials @param {number} beforeHz */
function chooseNote(partials, beforeHz) {
  const strong = partials.filter((partial) => partial.amplitude > FAINTEST_NOTE);
  const notes = strong.filter((partial) => strong.every(({ hz }) => harmonic(partial, hz) <= 1));
  const scores = notes.map((note) => note.amplitude * (harmonic(note, beforeHz) === 1 ? 2 : 1));
  return notes[scores.indexOf(Math.max(...scores))].hz;
}

/** @param {number[]} flags */
function lasting(flags) {
  const reach = (VOTING_FRAMES - 1) / 2;
  /** @param {number[]} values */
  const votes = (values) => values.map((_, frame) => sum(values.slice(Math.max(frame - reach, 0), frame + reach + 1)));
  return votes(votes(flags).map((count) => +(count > reach))).map((count, frame) => count && flags[frame]);
}

/**
 * Puts one of its notes into `pitch` for each chord. Returns 1 for each frame of a chord.
 * @param {Samples} audio @param {Samples} pitch @param {Samples} voiced @param {Analysis} analysis
 */
export function resolveChords(audio, pitch, voiced, { hop, sample_rate: rate }) {
  const notesHz = Array.from(pitch, (note) => 440 * 2 ** ((note - 69) / 12));
  const upperHz = notesHz.slice();
  const [unplayed, mixed] = [0, 0].map(() => notesHz.map(() => 0));
  /** @param {Peak[]} partials */
  const power = (partials) => sum(partials.map((partial) => partial.amplitude ** 2));
  notesHz.forEach((f0, frame) => {
    if (!voiced[frame]) return;
    const partials = findPartials(audio, frame * hop, LONG_SECONDS, rate);
    mixed[frame] = +(power(partials.filter((partial) => !harmonic(partial, f0))) > MOST_FOREIGN_POWER * power(partials));
    upperHz[frame] = findUpperNote(partials, f0);
    if (hasRoot(partials, f0) || hasSeries(partials, f0) || !partials.length) return;
    if (hasSeries(findPartials(audio, frame * hop, SHORT_SECONDS, rate), f0)) return;
    unplayed[frame] = mixed[frame] = 1;
    notesHz[frame] = chooseNote(partials, notesHz[Math.max(frame - 1, 0)]);
  });
  const single = pitch.filter((_, frame) => voiced[frame] && !mixed[frame]).sort();
  const middle = single[single.length >> 1] ?? NaN;
  upperHz.forEach((hz, frame) => {
    if (pitch[frame] < middle - FAR_SEMITONES && Math.abs(toMidi(hz) - middle) < FAR_SEMITONES) mixed[frame] = 1;
  });
  lasting(unplayed).forEach((isWrong, frame) => {
    if (isWrong) pitch[frame] = toMidi(notesHz[frame]);
  });
  return Float32Array.from(lasting(mixed));
}
