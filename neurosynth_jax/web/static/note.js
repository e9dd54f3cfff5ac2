// A played note, as `neurosynth play` makes it. This runs in the worker.

import { gainToDb } from "./melody.js";

const SHORTEST_SECONDS = 0.06;
const PLAIN_VELOCITY = 90;
const VIBRATO_HZ = 5.5;
const JOINT_SECONDS = 0.02; // Between two notes of a line.
export const KEY_GAINS = "key gains"; // Among the values, though no control has that name.
export const PAD_KEY = -1; // Not a pitch: the sliders give that, if there is one.

/**
 * The values, with each alias as what it stands for.
 * @param {Description} description @param {Values} values
 */
export function translated({ controls }, values) {
  const known = { ...values };
  for (const [name, { alias }] of Object.entries(controls)) {
    if (alias && values[name]) known[alias.target] = [alias.low + (alias.high - alias.low) * values[name][0]];
  }
  return known;
}

export class Note {
  /**
   * @param {import("./model.js").Model} model @param {number} key
   * @param {number} [velocity] From MIDI. Without one, the instrument's own setting holds.
   */
  constructor(model, key, velocity) {
    this.model = model;
    this.key = key;
    this.velocity = velocity;
    this.heldSeconds = Infinity;
    this.followsAnother = false; // In a line, so that its attack is quick.
    this.givesWay = false; // To the next of its line, so that its release is.
    this.keyGain = 1;
    /** @type {Expression} */
    this.expression = { bend: 0, gain: 1, vibrato: 0 };
  }

  /** @param {number} seconds Since it began. */
  release(seconds) {
    this.heldSeconds = Math.min(this.heldSeconds, Math.max(seconds, SHORTEST_SECONDS));
  }

  get seconds() {
    return this.heldSeconds + this.#releaseSeconds;
  }

  /** In a line, a short note has a short release. */
  get #releaseSeconds() {
    if (this.givesWay) return JOINT_SECONDS;
    const { release_seconds: own, line_release_seconds: shortest } = this.model.description;
    return Math.min(own, Math.max(this.heldSeconds, shortest ?? own));
  }

  /**
   * The instrument's own vibrato, from −1 to 1.
   * @param {number} seconds
   */
  #wave(seconds) {
    const { vibrato_hz: hz, vibrato_seconds: growth } = this.model.description.articulation;
    return Math.min(Math.max(seconds / growth, 0), 1) * Math.sin(2 * Math.PI * hz * seconds);
  }

  /**
   * What the instrument's own controls leave to do.
   * @param {number} seconds
   */
  gain(seconds) {
    const { controls, articulation: own } = this.model.description;
    const struck = controls.velocity || !this.velocity ? 1 : this.velocity / PLAIN_VELOCITY;
    const touch = struck * this.expression.gain * this.keyGain;
    if (controls.gate) return touch;
    const attack = Math.min(own.attack_seconds, this.followsAnother ? JOINT_SECONDS : Infinity);
    const rise = Math.min(Math.max(Math.min(seconds, this.heldSeconds), 0) / attack, 1);
    const fall = Math.min(Math.max(1 - (seconds - this.heldSeconds) / this.#releaseSeconds, 0), 1);
    return touch * rise * fall ** 2 * (own.tremolo_db ? 10 ** ((own.tremolo_db / 20) * this.#wave(seconds)) : 1);
  }

  /** @param {Values} values */
  curves(values) {
    const { description, frameRate } = this.model;
    const { bend, vibrato } = this.expression;
    this.keyGain = values[KEY_GAINS]?.[this.key] ?? 1;
    /** @param {number} frame */
    const pitch = (frame) => {
      const own = description.articulation.vibrato_semitones * this.#wave(frame / frameRate);
      return this.key + bend + own + vibrato * Math.sin((2 * Math.PI * VIBRATO_HZ * frame) / frameRate);
    };
    /** @type {import("./model.js").Curves} */
    const curves = this.key === PAD_KEY ? translated(description, values) : { ...values, pitch };
    curves.gate = (frame) => +(frame / frameRate < this.heldSeconds);
    if (this.velocity) curves.velocity = [this.velocity];
    if (description.controls.loudness) {
      const level = values.loudness?.[0] ?? +description.controls.loudness.default;
      curves.loudness = (frame) => level + gainToDb(this.gain(frame / frameRate));
    }
    return curves;
  }

  /**
   * Shapes the audio of an instrument that has no loudness to shape.
   * @param {Samples} audio @param {number} firstSample
   */
  shaped(audio, firstSample) {
    const { controls, sample_rate: rate } = this.model.description;
    return controls.loudness ? audio : audio.map((x, i) => x * this.gain((firstSample + i) / rate));
  }
}
