// The notes that sound live, and which of them to render next. This runs in the worker.

import { Note } from "./note.js";
import { Track } from "./track.js";

const RESERVE_SECONDS = 0.2;
const URGENT_SECONDS = 0.08; // With less in reserve, a change waits.
const STARVED_SECONDS = 0.04;
const CHANGE_SECONDS = 0.025; // How far ahead of the playhead a change begins: time to render it.
const FOLLOWER_RESERVE_SECONDS = 0.04; // All of it is delay, since a singer cannot be foreseen.
const LOAD_SMOOTHING = 0.05;
const RINGING_VOICES = 4; // Beyond this many, released notes end when time runs short.

let tracksMade = 0;

export class Ensemble {
  /** @type {Track[]} */
  tracks = [];
  /** @type {Set<Track>} Whose keys are down. */
  held = new Set();
  /** @type {import("./follower.js").Follower | null} */
  follower = null;
  #followed = { id: 0, played: 0, end: 0 };
  #isWorking = false;
  #ticks = new MessageChannel();

  /**
   * @param {import("./model.js").Model} model @param {MessagePort} port To the worklet.
   * @param {number} load The share of the time that one voice takes.
   * @param {(load: number) => number} countVoices
   * @param {{values: Values, expressions: Record<number, Expression>}} settings Replaced member by member.
   */
  constructor(model, port, load, countVoices, settings) {
    this.model = model;
    this.load = load;
    this.countVoices = countVoices;
    this.mostVoices = countVoices(load);
    this.port = port;
    this.settings = settings;
    this.rate = model.description.sample_rate;
    port.postMessage({ rate: this.rate });
  }

  /** @param {number} key @param {number} [velocity] */
  press(key, velocity) {
    this.#lift(key);
    if (this.tracks.length >= this.mostVoices) this.#stop(this.#oldestReleased() ?? this.tracks[0]);
    const note = new Note(this.model, key, velocity);
    note.expression = this.settings.expressions[key] ?? note.expression;
    const track = new Track(tracksMade++, note, this.settings.values);
    this.tracks.push(track);
    this.held.add(track);
    this.work();
  }

  /** @param {number} key */
  release(key) {
    this.#lift(key);
    this.work();
  }

  /** @param {import("./follower.js").Follower | null} follower */
  follow(follower) {
    if (this.follower) this.#end(this.#followed);
    this.follower = follower;
    this.#followed = { id: tracksMade++, played: 0, end: 0 };
    this.work();
  }

  silence() {
    this.tracks = [];
    this.held.clear();
    this.follower = null;
    this.port.postMessage({});
  }

  /** @param {[number, number][]} positions How many samples of each track have been played. */
  advance(positions) {
    const played = new Map(positions);
    for (const track of [...this.tracks, this.#followed]) track.played = played.get(track.id) ?? track.played;
    this.work();
  }

  /** Renders until nothing is pressing, and lets messages through after each block. */
  async work() {
    if (this.#isWorking) return;
    this.#isWorking = true;
    try {
      while (await this.#step()) {
        await new Promise((resume) => {
          this.#ticks.port1.onmessage = resume;
          this.#ticks.port2.postMessage(0);
        });
      }
    } catch (error) {
      this.silence();
      console.error(error);
    }
    this.#isWorking = false;
  }

  async #step() {
    this.tracks = this.tracks.filter((track) => !track.isWhole);
    /** @param {{played: number, end: number}} track */
    const lead = ({ played, end }) => (end - played) / this.rate;
    const [shortest] = this.tracks.toSorted((a, b) => lead(a) - lead(b));
    const { follower } = this;
    if (follower && lead(this.#followed) < FOLLOWER_RESERVE_SECONDS) {
      const [followed, audio] = [this.#followed, await follower.next()];
      if (follower === this.follower) this.port.postMessage({ id: followed.id, first: followed.end, audio, isLast: false });
      followed.end += audio.length;
      return true;
    }
    if (!shortest) return false;
    const outdated = this.tracks.find((track) => this.#isOutdated(track));
    // A note that sounds already comes before one that waits to begin.
    const starved = this.tracks.find((track) => track.end && lead(track) < STARVED_SECONDS);
    if (!shortest.end && !starved) {
      this.#send(shortest, await shortest.fill(0));
      return true;
    }
    if (outdated && lead(shortest) >= URGENT_SECONDS) {
      await this.#update(outdated);
      return true;
    }
    if (lead(shortest) >= RESERVE_SECONDS) return false;
    // A device that falls behind gives up the tail of a released note, and not the whole sound.
    const [next, ringing] = [starved ?? shortest, this.#oldestReleased()];
    if (ringing && lead(next) < STARVED_SECONDS / 2 && this.tracks.length > RINGING_VOICES) this.#stop(ringing);
    else if (this.#isOutdated(next)) await this.#update(next, true);
    else await this.#extend(next);
    return true;
  }

  /**
   * A browser makes the runtime faster as it is used, so more voices may fit than at first.
   * @param {Track} track
   */
  async #extend(track) {
    const begun = performance.now();
    this.#send(track, await track.extend());
    this.load += LOAD_SMOOTHING * ((performance.now() - begun) / 1000 / this.model.blockSeconds - this.load);
    this.mostVoices = Math.max(this.mostVoices, this.countVoices(this.load));
  }

  /** @param {Track} track */
  #isOutdated(track) {
    if (!this.held.has(track)) return track.note.heldSeconds === Infinity; // Later changes are the next note's.
    const [now, before] = [this.settings.expressions[track.note.key], track.note.expression];
    const moved = now && (now.bend !== before.bend || now.gain !== before.gain || now.vibrato !== before.vibrato);
    return moved || track.values !== this.settings.values;
  }

  /** @param {Track} track @param {boolean} isShort Whether it needs more sound in any case. */
  async #update(track, isShort = false) {
    const frame = track.frameAfter(track.played + CHANGE_SECONDS * this.rate);
    const { note } = track;
    if (this.held.has(track)) {
      note.expression = this.settings.expressions[note.key] ?? note.expression;
      track.values = this.settings.values;
    } else note.release(Math.min(frame, track.voice.frame) / this.model.frameRate);
    this.tracks = [...this.tracks.filter((other) => other !== track), track]; // They take turns.
    const piece = (await track.rewrite(frame)) ?? (isShort ? await track.extend() : null);
    if (piece) this.#send(track, piece);
  }

  /** @param {Track} track @param {Piece} piece */
  #send(track, piece) {
    if (this.tracks.includes(track)) this.port.postMessage(piece, [piece.audio.buffer]);
  }

  /** @param {number} key */
  #lift(key) {
    for (const track of this.held) if (track.note.key === key) this.held.delete(track);
  }

  #oldestReleased() {
    return this.tracks.toSorted((a, b) => a.id - b.id).find((track) => !this.held.has(track));
  }

  /** @param {Track} track */
  #stop(track) {
    this.tracks = this.tracks.filter((other) => other !== track);
    this.held.delete(track);
    this.#end(track);
  }

  /** @param {{id: number, played: number}} track */
  #end({ id, played }) {
    this.port.postMessage({ id, first: played, audio: new Float32Array(), isLast: true });
  }
}
