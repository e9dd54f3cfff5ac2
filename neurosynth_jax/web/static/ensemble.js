// The voices that sound live, mixed a block at a time. This runs in the worker.

import { Voice } from "./model.js";
import { Note } from "./note.js";
import { Resampler } from "./resampler.js";

const GAIN = 0.6; // Leaves room for chords.
const BUSY_SHARE = 0.4;
const RINGING_VOICES = 4; // Beyond this many, a new note ends a released one.
const KNEE = 0.7;
const INAUDIBLE = 3e-4;

/** @param {number} sample */
export function limit(sample) {
  const x = GAIN * sample;
  const over = Math.abs(x) - KNEE;
  return over > 0 ? Math.sign(x) * (KNEE + (1 - KNEE) * Math.tanh(over / (1 - KNEE))) : x;
}

export class Ensemble {
  /** @param {import("./model.js").Model} model @param {number} mostVoices @param {number} outputRate */
  constructor(model, mostVoices, outputRate) {
    this.model = model;
    this.mostVoices = mostVoices;
    this.resampler = new Resampler(model.description.sample_rate, outputRate);
    /** @type {{note: Note, voice: Voice, stolen: boolean}[]} */
    this.playing = [];
    /** @type {import("./follower.js").Follower | null} */
    this.follower = null;
    this.notesPlayed = 0;
  }

  /** @param {number} key @param {number} [velocity] */
  press(key, velocity) {
    this.release(key);
    const kept = this.playing.filter((one) => !one.stolen);
    if (kept.length >= this.mostVoices) {
      (kept.find((one) => one.note.heldSeconds < Infinity) ?? kept[0]).stolen = true;
    }
    if (kept.length >= RINGING_VOICES && kept.length < this.mostVoices) this.#shed();
    const voice = new Voice(this.model, this.notesPlayed++);
    this.playing.push({ note: new Note(this.model, key, velocity), voice, stolen: false });
  }

  /** @param {number} key */
  release(key) {
    for (const { note, voice } of this.playing) {
      if (note.key === key) note.release(voice.frame / this.model.frameRate);
    }
  }

  #shed() {
    const oldest = this.playing.find((one) => !one.stolen && one.note.heldSeconds < Infinity);
    if (oldest && this.playing.length > 1) oldest.stolen = true;
  }

  silence() {
    this.playing = [];
    this.follower = null;
  }

  /** @param {Values} values @param {Record<number, Expression>} expressions By key. */
  async next(values, expressions) {
    const { frames, hop, latency } = this.model.description;
    const begun = performance.now();
    const mixed = new Float32Array(frames * hop);
    for (const one of [...this.playing]) {
      const { note, voice, stolen } = one;
      const start = voice.frame * hop - latency;
      const isHeld = note.heldSeconds === Infinity || !voice.frame; // Later changes are the next note's.
      note.express(isHeld ? expressions[note.key] : undefined, voice.frame / this.model.frameRate);
      const audio = note.shaped(await voice.next(note.curves(values)), start);
      audio.forEach((x, index) => (mixed[index] += stolen ? x * (1 - index / audio.length) : x));
      const seconds = (start + audio.length) / this.model.description.sample_rate;
      const diedAway = seconds > note.heldSeconds && audio.every((x) => Math.abs(x) < INAUDIBLE);
      if (stolen || diedAway || seconds > note.seconds) this.playing.splice(this.playing.indexOf(one), 1);
    }
    (await this.follower?.next())?.forEach((x, index) => (mixed[index] += x));
    // A device that falls behind gives up the tail of a released note, and not the whole sound.
    if (performance.now() - begun > 1000 * BUSY_SHARE * this.model.blockSeconds) this.#shed();
    return this.resampler.process(mixed.map(limit));
  }
}
