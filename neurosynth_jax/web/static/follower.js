// Follows the microphone with an instrument's pitch and loudness. This runs in the worker.

import { LOW_HARMONICS, MAINS_HZ } from "./hum.js";
import { adapt, at, SILENCE_DB, VOICED_CONFIDENCE } from "./melody.js";
import { Voice } from "./model.js";
import { Resampler } from "./resampler.js";

const QUIETEST_DB = -60;
const HOLD_FRAMES = 2; // A note outlasts this many frames without a pitch.
const REMEMBERED_FRAMES = 600;
const SETTLING_FRAMES = 6;
const OFFSET_SECONDS = 0.05; // Over which the input's offset is averaged.
const HUM_SEMITONES = 0.15;
const HUM_RANGE_DB = 3;

/** @param {number} pitch */
function isOfMains(pitch) {
  const hz = 440 * 2 ** ((pitch - 69) / 12);
  const harmonics = MAINS_HZ.map((mains) => mains * Math.min(Math.round(hz / mains), LOW_HARMONICS));
  return harmonics.some((harmonic) => Math.abs(12 * Math.log2(hz / harmonic)) < HUM_SEMITONES);
}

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
    this.offset = 0;
    this.samplesHeard = 0;
    /** @type {number[]} The recent levels, of notes and rests alike. */
    this.levels = [];
    this.framesWithoutPitch = Infinity;
    this.last = { pitch: 60, loudness: SILENCE_DB };
  }

  /** @param {Samples} input */
  hear(input) {
    const fresh = this.resampler.process(input).subarray(-this.window.length);
    fresh.forEach((x, index) => {
      this.offset += (x - this.offset) / Math.min(++this.samplesHeard, OFFSET_SECONDS * this.analysis.sample_rate);
      fresh[index] -= this.offset;
    });
    this.window.copyWithin(0, fresh.length).set(fresh, this.window.length - fresh.length);
  }

  /** The next block, from the latest input. */
  async next() {
    const found = await this.model.listen(this.window.slice());
    const points = [this.last];
    for (let frame = 0; frame < this.analysis.frames; frame++) {
      const [pitch, loudness] = [found.pitch.data[frame], found.loudness.data[frame]];
      const isHum = this.#isHum(pitch, loudness);
      const voiced = found.confidence.data[frame] >= VOICED_CONFIDENCE && loudness > QUIETEST_DB && !isHum;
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
   * Live, hum cannot be told by lasting to the end. It has a pitch of the mains, and nothing of late was quieter.
   * @param {number} pitch @param {number} loudness
   */
  #isHum(pitch, loudness) {
    if (this.samplesHeard < this.window.length) return true; // The window still holds zeros.
    this.levels = [...this.levels.slice(-REMEMBERED_FRAMES), loudness];
    return isOfMains(pitch) && loudness < Math.min(...this.levels) + HUM_RANGE_DB;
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
