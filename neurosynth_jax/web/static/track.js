// One note's sound, rendered well ahead and rewritten when its key or its controls change. This runs in the worker.
// The graph is pure, so a track can go back to the state before any block. `live/track.py` does the same.

import { Voice } from "./model.js";

const INAUDIBLE = 3e-4;

export class Track {
  played = 0; // As the worklet last said.
  end = 0; // Of what it has been sent, in samples.
  isWhole = false;
  /** @type {{before: Voice, sampled: Record<string, Float32Array>}[]} */
  #blocks = [];

  /** @param {number} id @param {import("./note.js").Note} note @param {Values} values */
  constructor(id, note, values) {
    this.id = id;
    this.note = note;
    this.values = values;
    this.voice = new Voice(note.model, id);
  }

  /**
   * The first frame whose controls leave the sound before this sample alone.
   * @param {number} sample
   */
  frameAfter(sample) {
    const { latency, hop } = this.note.model.description;
    return Math.ceil((sample + latency) / hop);
  }

  /**
   * The next block.
   * @param {Record<string, Float32Array>} [heard] Its first values, which must not change.
   * @returns {Promise<Piece>}
   */
  async extend(heard = {}) {
    const { voice, note } = this;
    const { frames, hop, latency, sample_rate: rate } = note.model.description;
    const sampled = voice.sample(note.curves(this.values));
    for (const name in heard) sampled[name].set(heard[name]);
    const earliest = this.frameAfter(this.played) - frames;
    this.#blocks = [...this.#blocks.filter(({ before }) => before.frame >= earliest), { before: voice.fork(), sampled }];
    const start = voice.frame * hop - latency;
    const first = Math.max(start, 0);
    const audio = note.shaped((await voice.advance(sampled)).slice(first - start), first);
    if (!audio.length) return this.extend(); // All of it was latency.
    this.end = first + audio.length;
    const diedAway = first / rate > note.heldSeconds && audio.every((x) => Math.abs(x) < INAUDIBLE);
    this.isWhole = diedAway || this.end / rate > note.seconds;
    return { id: this.id, first, audio, isLast: this.isWhole };
  }

  /**
   * The sound from that frame on, as the note and the values now have it. Nothing if it is yet to be rendered.
   * @param {number} frame @param {number} seconds At least so much.
   */
  async rewrite(frame, seconds) {
    const index = this.#blocks.findLastIndex(({ before }) => before.frame <= frame);
    if (index < 0 || frame >= this.voice.frame) return null;
    const [{ before, sampled }] = this.#blocks.splice(index);
    const { controls, hop, latency } = this.note.model.description;
    const kept = Object.entries(sampled).map(([name, x]) => [name, x.subarray(0, (frame - before.frame) * controls[name].size)]);
    this.voice = before;
    return this.fill(frame * hop - latency, seconds, Object.fromEntries(kept));
  }

  /**
   * Blocks for so long from that sample on.
   * @param {number} from @param {number} seconds @param {Record<string, Float32Array>} [heard]
   */
  async fill(from, seconds, heard) {
    const pieces = [await this.extend(heard)];
    const wanted = from + seconds * this.note.model.description.sample_rate;
    while (this.end < wanted && !this.isWhole) pieces.push(await this.extend());
    const start = pieces[0].first;
    const joined = new Float32Array(this.end - start);
    for (const { first, audio } of pieces) joined.set(audio, first - start);
    const first = Math.max(from, start);
    return { id: this.id, first, audio: joined.slice(first - start), isLast: this.isWhole };
  }
}
