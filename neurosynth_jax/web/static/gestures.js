// A take with no guide, by the rules of `Instrument.improvise`. This runs in the worker.

import { gainToDb, SILENCE_DB } from "./melody.js";

const TAKE_PEAK_DB = -16;

/**
 * The curves, the frames and the makeup gain of one gesture. `loudness` moves it by its distance from the default.
 * @param {Description} description @param {Values} values @param {number} seed
 */
export function improvise({ gestures, controls }, values, seed) {
  const names = Object.keys(gestures);
  const given = names.map((name) => values[name]?.[0] ?? 0);
  const shares = given.some(Boolean) ? given : names.map((_, index) => +(index === seed % names.length));
  const total = shares.reduce((a, b) => a + b);
  const chosen = names.map((name) => gestures[name][Math.floor(Math.random() * gestures[name].length)]);
  const gainDb = values.loudness ? values.loudness[0] - +controls.loudness.default : 0;
  const levels = chosen[0].map((_, frame) => {
    const parts = chosen.map((curve, i) => (curve[frame] > SILENCE_DB ? shares[i] * 10 ** (curve[frame] / 20) : 0));
    return gainToDb(parts.reduce((a, b) => a + b) / total) + gainDb;
  });
  /** @type {import("./model.js").Curves} */
  const curves = Object.fromEntries(names.map((name, index) => [name, [shares[index]]]));
  curves.loudness = (frame) => levels[frame] ?? SILENCE_DB;
  const makeupDb = Math.max(TAKE_PEAK_DB + gainDb - Math.max(...levels), 0);
  return { curves, frames: levels.length, gain: 10 ** (makeupDb / 20) };
}
