// Follows the microphone with an instrument's pitch and loudness. This runs in the worker.

import { adapt, at, SILENCE_DB, VOICED_CONFIDENCE } from "./melody.js";
import { Voice } from "./model.js";
import { Resampler } from "./resampler.js";

const QUIETEST_DB = -60;
const HOLD_FRAMES = 2; // A note outlasts this many frames without a pitch.
const REMEMBERED_FRAMES = 600;
const SETTLING_FRAMES = 6;

export class Follower {
  /** @param {import("./model.js").Model} model @param {Analysis} analysis @param {number} inputRate */
  constructor(model, analysis, inputRate) {
    this.model = model;
    this.analysis = analysis;
    this.voice = new Voice(model, 0);
    this.resampler = new Resampler(inputRate, analysis.sample_rate);
    this.window = new Float32Array(analysis.window);
    /** @type {{pitch: number[], loudness: number[]}} */
    this.heard = { pitch: [], loudness: [] };
    this.fit = { octaves: 0, gainDb: 0 };
    this.framesWithoutPitch = Infinity;
    this.last = { pitch: 60, loudness: SILENCE_DB };
  }

  /** @param {Samples} input */
  hear(input) {
    const fresh = this.resampler.process(input).subarray(-this.window.length);
    this.window.copyWithin(0, fresh.length).set(fresh, this.window.length - fresh.length);
  }

  /** The next block, from the latest input. */
  async next() {
    const found = await this.model.listen(this.window.slice());
    const points = [this.last];
    for (let frame = 0; frame < this.analysis.frames; frame++) {
      const [pitch, loudness] = [found.pitch.data[frame], found.loudness.data[frame]];
      const voiced = found.confidence.data[frame] >= VOICED_CONFIDENCE && loudness > QUIETEST_DB;
      if (voiced) this.#remember(pitch, loudness);
      this.framesWithoutPitch = voiced ? 0 : this.framesWithoutPitch + 1;
      const now = {
        pitch: voiced ? pitch + 12 * this.fit.octaves : this.last.pitch,
        loudness: this.framesWithoutPitch <= HOLD_FRAMES ? loudness + this.fit.gainDb : SILENCE_DB,
      };
      if (this.last.loudness === SILENCE_DB) this.last.pitch = now.pitch; // No scoop out of a rest.
      points.push((this.last = now));
    }
    const first = this.voice.frame - 1;
    const stride = this.analysis.frames / this.model.description.frames;
    /** @param {number[]} curve */
    const glide = (curve) => (/** @type {number} */ frame) => at(curve, (frame - first) * stride);
    return this.voice.next({
      pitch: glide(points.map((point) => point.pitch)),
      loudness: glide(points.map((point) => point.loudness)),
    });
  }

  /**
   * Octave and level are fitted to the recent past at the start of a phrase. Within one, the
   * gain only falls, where a swell would pass the instrument's loudest.
   * @param {number} pitch @param {number} loudness
   */
  #remember(pitch, loudness) {
    this.heard.pitch = [...this.heard.pitch.slice(-REMEMBERED_FRAMES), pitch];
    this.heard.loudness = [...this.heard.loudness.slice(-REMEMBERED_FRAMES), loudness];
    const restedSeconds = (this.framesWithoutPitch * this.analysis.hop) / this.analysis.sample_rate;
    if (restedSeconds > 0.5 || this.heard.pitch.length <= SETTLING_FRAMES) {
      this.fit = adapt(this.heard.pitch, this.heard.loudness, this.analysis.ranges);
    }
    this.fit.gainDb = Math.min(this.fit.gainDb, this.analysis.ranges.loudness.high - loudness);
  }
}
