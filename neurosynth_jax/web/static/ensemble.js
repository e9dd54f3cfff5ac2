// The notes that sound live, and which of them to render next. This runs in the worker.

import { Note } from "./note.js";
import { Track } from "./track.js";

// How much of a note is made before it starts, and after each change. A browser takes audio in bursts, so one block may run dry.
const SHORTEST_BUFFER_SECONDS = 0.055;
const LONGEST_BUFFER_SECONDS = 0.5;
const AFFORDABLE_SECONDS = 0.012; // Of delay, which a fast machine spends on a longer buffer from the start.
const RESERVE_SECONDS = 0.25; // Beyond the buffer, once there is time.
const CHORD_SECONDS = 0.03;
const ENDED_SECONDS = 0.02; // The worklet's last report of a note comes a little before its end.
const OVERLOAD = 0.9; // Of the time. Beyond it, voices are given up.
const CHANGE_SECONDS = 0.025; // How far ahead of the playhead a change begins: time to render it.
const FOLLOWER_RESERVE_SECONDS = 0.04; // All of it is delay, since a singer cannot be foreseen.
const LOAD_SMOOTHING = 0.05;
const RINGING_VOICES = 4; // Beyond this many, released notes end when time runs short.

let tracksMade = 0;

export const newTrackId = () => tracksMade++;

export class Ensemble {
  /** @type {Track[]} */
  tracks = [];
  /** @type {Set<Track>} Whose keys are down. */
  held = new Set();
  /** @type {import("./follower.js").Follower | null} */
  follower = null;
  #followed = { id: 0, played: 0, end: 0 };
  #isWorking = false;
  #wasClose = false;
  /** @type {Track[]} Rendered to their end, and still sounding. */
  #ending = [];
  /** @type {Map<Track, number>} When those that have yet to sound were pressed. */
  #pressedAt = new Map();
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
    this.bufferSeconds = Math.min(Math.max(SHORTEST_BUFFER_SECONDS, AFFORDABLE_SECONDS / load), RESERVE_SECONDS);
    this.port = port;
    this.settings = settings;
    this.rate = model.description.sample_rate;
  }

  /** @param {number} key @param {number} [velocity] */
  press(key, velocity) {
    this.#lift(key);
    const note = new Note(this.model, key, velocity);
    note.followsAnother = this.#makeWay();
    while (this.tracks.length >= this.mostVoices) this.#stop(this.#oldestReleased() ?? this.tracks[0]);
    note.expression = this.settings.expressions[key] ?? note.expression;
    const track = new Track(newTrackId(), note, this.settings.values);
    this.tracks.push(track);
    this.held.add(track);
    this.#pressedAt.set(track, performance.now());
    this.work();
  }

  /** Ends the releases of a solo line's earlier notes, as `neurosynth live` does. True if there are any. */
  #makeWay() {
    if (this.model.description.line_release_seconds === null) return false;
    const sounding = [...this.tracks, ...this.#ending].filter((track) => !track.isWhole || this.#lead(track) > ENDED_SECONDS);
    const earlier = sounding.filter(({ played }) => played > CHORD_SECONDS * this.rate);
    for (const track of earlier) {
      if (this.held.has(track)) track.note.givesWay = true;
      else this.#stop(track);
    }
    return earlier.length > 0;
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
    this.#followed = { id: newTrackId(), played: 0, end: 0 };
    this.work();
  }

  silence() {
    this.tracks = [];
    this.#ending = [];
    this.held.clear();
    this.#pressedAt.clear();
    this.follower = null;
    this.port.postMessage({});
  }

  /** @param {[number, number][]} positions How many samples of each track have been played. */
  advance(positions) {
    const played = new Map(positions);
    this.#ending = this.#ending.filter((track) => played.has(track.id) || !track.played);
    for (const track of [...this.tracks, ...this.#ending, this.#followed]) track.played = played.get(track.id) ?? track.played;
    // The buffer grows each time that a note comes close to running dry, so that mostly none does.
    const isClose = this.tracks.some((track) => track.played && !track.isWhole && this.#lead(track) < this.bufferSeconds / 3);
    if (isClose && !this.#wasClose) this.bufferSeconds = Math.min(1.5 * this.bufferSeconds, LONGEST_BUFFER_SECONDS);
    this.#wasClose = isClose;
    this.work();
  }

  /** @param {{played: number, end: number}} track */
  #lead({ played, end }) {
    return (end - played) / this.rate;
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
    this.#ending.push(...this.tracks.filter((track) => track.isWhole));
    this.tracks = this.tracks.filter((track) => !track.isWhole);
    const [lead, buffer] = [this.#lead.bind(this), this.bufferSeconds];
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
    const starved = this.tracks.find((track) => track.end && lead(track) < 0.7 * buffer);
    if (!shortest.end && !starved) {
      const piece = await shortest.fill(0, buffer);
      const pageMs = performance.now() - (this.#pressedAt.get(shortest) ?? 0);
      this.#pressedAt.delete(shortest);
      this.#send(shortest, { ...piece, pace: { pageMs, voices: this.mostVoices } });
      return true;
    }
    if (outdated && lead(shortest) >= buffer + CHANGE_SECONDS) {
      await this.#update(outdated);
      return true;
    }
    if (lead(shortest) >= buffer + RESERVE_SECONDS) return false;
    // A device that falls behind gives up the tail of a released note, and not the whole sound.
    const [next, ringing] = [starved ?? shortest, this.#oldestReleased()];
    if (ringing && lead(next) < buffer / 3 && this.tracks.length > RINGING_VOICES) this.#stop(ringing);
    else if (this.#isOutdated(next)) await this.#update(next, true);
    else await this.#extend(next);
    return true;
  }

  /**
   * A browser makes the runtime faster as it is used, so more voices may fit than at first. A hot or busy machine fits fewer.
   * @param {Track} track
   */
  async #extend(track) {
    const begun = performance.now();
    this.#send(track, await track.extend());
    const load = Math.min((performance.now() - begun) / 1000 / this.model.blockSeconds, 2 * this.load); // A stall is the buffer's.
    this.load += LOAD_SMOOTHING * (load - this.load);
    const most = Math.min(Math.max(this.mostVoices, this.countVoices(this.load)), Math.floor(OVERLOAD / this.load));
    this.mostVoices = Math.max(most, 1);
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
    const piece = (await track.rewrite(frame, this.bufferSeconds)) ?? (isShort ? await track.extend() : null);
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
    this.#ending = this.#ending.filter((other) => other !== track);
    this.held.delete(track);
    this.#pressedAt.delete(track);
    this.#end(track);
  }

  /** @param {{id: number, played: number}} track */
  #end({ id, played }) {
    this.port.postMessage({ id, first: played, audio: new Float32Array(), isLast: true });
  }
}
