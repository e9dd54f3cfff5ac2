// From the analysis graph's curves to an instrument's controls, by the rules of `resynth`.

import { resolveChords } from "./chords.js";
import { removeHum } from "./hum.js";

/** @typedef {{pitch: Samples, loudness: Samples, gate: Samples, chord: Samples, frameRate: number}} Melody */

export const SILENCE_DB = -120;
export const VOICED_CONFIDENCE = 0.5;
const NOTE_RANGE_DB = 55;
const BELOW_HUM_DB = 3;
const SHORTEST_NOTE_FRAMES = 3;
const LONGEST_JOIN_FRAMES = 6;
const JOIN_RANGE_DB = 12;
const SHORTEST_LINE_FRAMES = 9;
const COST_OF_AN_OCTAVE = 0.5;

/** @param {number} gain */
export const gainToDb = (gain) => (gain > 0 ? 20 * Math.log10(gain) : 2 * SILENCE_DB);

/** @param {number} x @param {number} low @param {number} high */
const clip = (x, low, high) => Math.min(Math.max(x, low), high);

/** @param {Float32Array} sorted @param {number} share */
const quantile = (sorted, share) => sorted[Math.round(share * (sorted.length - 1))];

/**
 * A straight line between points, and level beyond the ends.
 * @param {ArrayLike<number>} curve @param {number} place
 */
export function at(curve, place) {
  const within = clip(place, 0, curve.length - 1);
  const before = Math.floor(within);
  return curve[before] + (curve[Math.ceil(within)] - curve[before]) * (within - before);
}

/**
 * The first and the past-the-last index of each run of `value`.
 * @param {Float32Array} flags @param {number} value
 */
function runs(flags, value) {
  const found = [];
  for (let start = flags.indexOf(value); start >= 0; ) {
    let end = start;
    while (flags[end] === value) end++;
    found.push([start, end]);
    start = flags.indexOf(value, end);
  }
  return found;
}

/**
 * @param {import("./model.js").Model} model @param {Analysis} analysis @param {Samples} recording
 * @param {(done: number) => Promise<void>} pause
 * @returns {Promise<Melody>}
 */
export async function readMelody(model, analysis, recording, pause) {
  const { audio, humDb } = removeHum(recording, analysis.sample_rate);
  const { hop, frames, window, delays } = analysis;
  const count = Math.ceil((audio.length / hop + 2) / frames) * frames;
  const [pitch, confidence, late] = [0, 0, 0].map(() => new Float32Array(count));
  for (let frame = 0; frame < count; frame += frames) {
    const start = (frame + frames - 1) * hop + delays.pitch - window;
    const part = new Float32Array(window);
    part.set(audio.subarray(Math.max(start, 0), start + window), Math.max(-start, 0));
    const found = await model.listen(part);
    pitch.set(found.pitch.data, frame);
    confidence.set(found.confidence.data, frame);
    late.set(found.loudness.data, frame);
    await pause(frame / count);
  }
  const loudness = late.map((_, frame) => at(late, frame + (delays.loudness - delays.pitch) / hop));
  const voiced = findVoiced(confidence, loudness, humDb);
  const chord = resolveChords(audio, pitch, voiced, analysis);
  const single = voiced.map((x, frame) => x * (1 - chord[frame]));
  if (runs(single, 1).every(([start, end]) => end - start < SHORTEST_LINE_FRAMES)) chord.fill(0);
  return { ...joinNotes(pitch, chord, voiced, loudness), chord, loudness, frameRate: analysis.sample_rate / hop };
}

/** @param {Samples} confidence @param {Samples} loudness @param {number} humDb */
function findVoiced(confidence, loudness, humDb) {
  const floor = Math.max(loudness.reduce((a, b) => Math.max(a, b)) - NOTE_RANGE_DB, humDb - BELOW_HUM_DB, SILENCE_DB + 20);
  const voiced = confidence.map((x, frame) => +(x >= VOICED_CONFIDENCE && loudness[frame] > floor));
  for (const [start, end] of runs(voiced, 1)) {
    if (end - start < SHORTEST_NOTE_FRAMES) voiced.fill(0, start, end);
  }
  return voiced;
}

/** @param {Samples} pitch @param {Samples} chord @param {Samples} voiced @param {Samples} loudness */
function joinNotes(pitch, chord, voiced, loudness) {
  const gate = voiced.slice();
  if (!voiced.includes(1)) return { pitch, gate };
  const usualDb = quantile(loudness.filter((_, frame) => voiced[frame]).sort(), 0.5);
  for (const [start, end] of runs(voiced, 0)) {
    const isJoin = start > 0 && end < voiced.length && end - start <= LONGEST_JOIN_FRAMES;
    const middle = start === 0 ? 0 : end === voiced.length ? end : (start + end) / 2;
    for (let frame = start; frame < end; frame++) {
      for (const curve of [pitch, chord]) curve[frame] = curve[frame < middle ? start - 1 : end];
      gate[frame] = +(isJoin && loudness[frame] > usualDb - JOIN_RANGE_DB);
    }
  }
  const withoutSlips = pitch.map((value, frame) => {
    const around = quantile(pitch.slice(Math.max(frame - 2, 0), frame + 3).sort(), 0.5);
    return Math.abs(value - around) > 3 ? around : value;
  });
  return { pitch: withoutSlips, gate };
}

/**
 * The least change of octave and of level that brings these notes into the trained ranges.
 * @param {ArrayLike<number>} pitch @param {ArrayLike<number>} loudness @param {Record<string, Spread>} ranges
 */
export function adapt(pitch, loudness, ranges) {
  const [pitches, levels] = [pitch, loudness].map((curve) => Float32Array.from(curve).sort());
  let [octaves, least] = [0, Infinity];
  for (let tried = -7; tried <= 7; tried++) {
    let cost = COST_OF_AN_OCTAVE * Math.abs(tried);
    for (let share = 0.025; share < 1; share += 0.05) {
      const moved = quantile(pitches, share) + 12 * tried;
      cost += 0.05 * Math.abs(moved - clip(moved, ranges.pitch.low, ranges.pitch.high));
    }
    if (cost < least) [octaves, least] = [tried, cost];
  }
  const known = ranges.loudness;
  const median = quantile(levels, 0.5);
  const wantedDb = clip(median, known.lower_quartile, known.upper_quartile) - median;
  return { octaves, gainDb: Math.min(wantedDb, Math.max(known.high - quantile(levels, 0.995), 0)) };
}
