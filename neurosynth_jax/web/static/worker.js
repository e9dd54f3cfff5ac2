// All slow work, away from the page. `engine.js` calls the functions of `api` and `tasks` by name.

import { encode, faded } from "./encoding.js";
import { Ensemble, newTrackId } from "./ensemble.js";
import { Follower } from "./follower.js";
import { improvise } from "./gestures.js";
import { removeHum } from "./hum.js";
import { adapt, at, gainToDb, readMelody } from "./melody.js";
import { Model, render } from "./model.js";
import { Note, PAD_KEY, translated } from "./note.js";
import { toWav } from "./wav.js";

const USABLE_SHARE = 0.6; // Of the time, for live voices.
const MOST_VOICES = 8;
const CHORD_VOICES = 4;
const LONGEST_LIVE_BLOCK_SECONDS = 0.1;
const RENDERED_NOTE_SECONDS = 1;
const SHORTEST_GESTURE_SECONDS = 0.3;
const SILENT_SHARE = 1e-5;
const CANCELLED_SHARE = 0.1;
const WORK_MILLISECONDS = 12; // Between looks at the messages.

/** @type {Map<string, Promise<Model>>} */
const models = new Map();
/** @type {{audio: Samples, melody?: import("./melody.js").Melody, encoded?: Record<string, import("./encoding.js").Encoded>}} */
let source;
/** @type {Set<number>} The calls that have not been cancelled. */
const running = new Set();
let choices = 0;
let takes = 0;

/** @type {{port?: MessagePort, rate: number, ensemble?: Ensemble, values: Values, expressions: Record<number, Expression>}} */
const live = { rate: 48000, values: {}, expressions: {} };

/** @param {number} load The share of the time that one voice takes. */
const countVoices = (load) => Math.min(Math.floor(USABLE_SHARE / load), MOST_VOICES);

/** @param {string} url */
function open(url) {
  const opened = models.get(url) ?? Model.load(url);
  models.set(url, opened);
  opened.catch(() => models.delete(url)); // So that it can be tried again.
  return opened;
}

/** @typedef {(done: number) => Promise<void>} Pause */

/**
 * For long work: it reports progress, lets messages through, and throws once the call is cancelled.
 * @param {number} id @returns {Pause}
 */
function pauses(id) {
  let since = performance.now();
  const { port1, port2 } = new MessageChannel();
  return async (done) => {
    if (performance.now() - since < WORK_MILLISECONDS) return;
    await new Promise((resume) => {
      port1.onmessage = resume;
      port2.postMessage(0);
    });
    if (!running.has(id)) throw new Error("cancelled");
    postMessage({ id, progress: done });
    since = performance.now();
  };
}

/** @param {Pause} pause @param {number} from @param {number} to The progress that a part spans. @returns {Pause} */
const spanning = (pause, from, to) => (done) => pause(from + (to - from) * done);

/** Sounds a whole track of the chosen instrument. @param {Samples} audio @param {boolean} isTake */
function sound(audio, isTake) {
  live.port?.postMessage({ id: newTrackId(), first: 0, audio, isLast: true, isTake });
  return { audio };
}

/**
 * As `read_audio` mixes: without silent channels, and with any inverted that would cancel.
 * @param {Samples[]} channels
 */
function mono(channels) {
  /** @param {Samples} a @param {Samples} b */
  const product = (a, b) => a.reduce((sum, x, index) => sum + x * b[index], 0);
  const powers = channels.map((channel) => product(channel, channel));
  const used = channels.filter((_, index) => powers[index] >= SILENT_SHARE * Math.max(...powers));
  /** @param {number[]} signs */
  const mix = (signs) => used[0].map((_, i) => used.reduce((sum, x, c) => sum + signs[c] * x[i], 0) / used.length);
  const plain = mix(used.map(() => 1));
  const cancels = product(plain, plain) * used.length ** 2 < CANCELLED_SHARE * powers.reduce((a, b) => a + b);
  return cancels ? mix(used.map((channel) => (product(channel, used[0]) < 0 ? -1 : 1))) : plain;
}

/** @param {Samples} audio @param {Samples} original @param {number} share */
function mixIn(audio, original, share) {
  if (share) audio.forEach((x, index) => (audio[index] += share * ((original[index] ?? 0) - x)));
}

/** @param {MessageEvent} event From the worklet: input, or how far it has played each track. */
function hearWorklet({ data }) {
  if (data instanceof Float32Array) live.ensemble?.follower?.hear(/** @type {Samples} */ (data));
  else live.ensemble?.advance(data);
}

export const api = {
  /** @param {string} url */
  async load(url) {
    await open(url);
  },

  /** @param {Samples[]} channels At the rate of the analysis or the encoder. */
  setSource(channels) {
    source = { audio: mono(channels) };
  },

  /** @param {number} id */
  cancel(id) {
    running.delete(id);
  },

  toWav,

  /** @param {MessagePort} port To the worklet. @param {number} rate */
  connect(port, rate) {
    Object.assign(live, { port, rate });
    port.onmessage = hearWorklet;
  },

  /**
   * Makes this the live instrument, and returns how many voices it has. With 0, render notes first.
   * @param {string} url
   */
  async choose(url) {
    const choice = choices;
    const model = await open(url);
    if (choice !== choices) return 0;
    live.port?.postMessage({ rate: model.description.sample_rate });
    const { streams, gestures } = model.description;
    if (!streams || Object.keys(gestures).length || model.blockSeconds > LONGEST_LIVE_BLOCK_SECONDS) return 0;
    const load = await model.measureLoad(USABLE_SHARE / CHORD_VOICES);
    const voices = countVoices(load);
    if (voices && choice === choices && live.port) live.ensemble = new Ensemble(model, live.port, load, countVoices, live);
    return voices;
  },

  hush() {
    live.ensemble?.silence();
    live.port?.postMessage({});
  },

  /** Ends the live instrument, before another's values arrive. */
  dismiss() {
    choices++;
    live.ensemble?.silence();
    Object.assign(live, { ensemble: undefined, values: {}, expressions: {} });
  },

  /** @param {{values?: Values, expressions?: Record<number, Expression>}} changes The second is by key. */
  set(changes) {
    Object.assign(live, changes);
    live.ensemble?.work();
  },

  /** @param {number} key @param {number} [velocity] */
  press(key, velocity) {
    live.ensemble?.press(key, velocity);
  },

  /** @param {number} key */
  release(key) {
    live.ensemble?.release(key);
  },

  /** @param {boolean} on */
  follow(on) {
    const { ensemble } = live;
    const analysis = ensemble?.model.description.analysis;
    if (analysis) ensemble.follow(on ? new Follower(ensemble.model, analysis, live.rate) : null);
  },
};

/** Long work, which reports its progress and can be cancelled. */
export const tasks = {
  /**
   * @param {Pause} pause @param {string} url
   * @param {{octave: number, loudness: number, mix: number}} changes
   * @param {Samples[] | null} toMix The source at the instrument's rate, if that is another.
   */
  async transfer(pause, url, changes, toMix) {
    const mine = source;
    const model = await open(url);
    const { analysis, sample_rate: rate } = model.description;
    if (!analysis) throw new Error("this instrument does not listen");
    const share = mine.melody ? 0 : 0.2;
    mine.melody ??= await readMelody(model, analysis, mine.audio, spanning(pause, 0, share));
    const { pitch, loudness, gate, chord, frameRate } = mine.melody;
    if (!gate.includes(1)) return null;
    const pitches = pitch.filter((_, frame) => gate[frame] && !chord[frame]);
    const levels = loudness.filter((_, frame) => gate[frame]);
    const { octaves, gainDb } = adapt(pitches, levels, analysis.ranges);
    const semitones = 12 * (octaves + changes.octave);
    const stride = frameRate / model.frameRate;
    /** @type {import("./model.js").Curves} */
    const curves = {
      pitch: (frame) => at(pitch, frame * stride) + semitones,
      loudness: (frame) =>
        at(loudness, frame * stride) + gainToDb(at(gate, frame * stride)) + gainDb + changes.loudness,
    };
    const samples = Math.round((mine.audio.length * rate) / analysis.sample_rate);
    const audio = await render(model, curves, samples, spanning(pause, share, 1));
    mixIn(audio, toMix ? mono(toMix) : mine.audio, changes.mix);
    return { audio, semitones, pitch: pitch.map((value, frame) => value * gate[frame]) };
  },

  /**
   * The source through an instrument's encoder and faders.
   * @param {Pause} pause @param {string} url @param {Record<string, number>} faders @param {Values} knobs @param {number} mix
   */
  async fade(pause, url, faders, knobs, mix) {
    const mine = source;
    const model = await open(url);
    const { description } = model;
    if (!description.encoder) throw new Error("this instrument has no encoder");
    const known = (mine.encoded ??= {});
    const share = known[url] ? 0 : 0.4;
    known[url] ??= await encode(model, description.encoder, removeHum(mine.audio, description.sample_rate).audio, spanning(pause, 0, share));
    const audio = await render(model, faded(description, known[url], faders, knobs), mine.audio.length, spanning(pause, share, 1));
    mixIn(audio, mine.audio, mix);
    return { audio };
  },

  /** @param {Pause} pause @param {string} url @param {Values} values @param {number} samples */
  async renderValues(pause, url, values, samples) {
    return { audio: await render(await open(url), values, samples, pause) };
  },

  /** @param {Pause} pause @param {string} url @param {Values} values */
  async playTake(pause, url, values) {
    const model = await open(url);
    const { curves, frames, gain } = improvise(model.description, values, ++takes);
    const take = await render(model, curves, frames * model.description.hop, pause, takes);
    return sound(take.map((x) => gain * x), true);
  },

  /** @param {Pause} pause @param {string} url @param {number} key @param {number} [velocity] */
  async playNote(pause, url, key, velocity) {
    const model = await open(url);
    const note = new Note(model, key, velocity);
    note.expression = live.expressions[key] ?? note.expression;
    note.release(RENDERED_NOTE_SECONDS);
    const samples = Math.ceil(note.seconds * model.description.sample_rate);
    sound(note.shaped(await render(model, note.curves(live.values), samples, pause), 0), false);
  },

  /**
   * Plays a gesture on the pad.
   * @param {Pause} pause @param {string} url @param {{seconds: number, values: Values}[]} moves In order; the last ends it.
   */
  async playGesture(pause, url, moves) {
    const model = await open(url);
    const { description, frameRate } = model;
    const note = new Note(model, PAD_KEY);
    note.release(Math.max(moves[moves.length - 1].seconds, SHORTEST_GESTURE_SECONDS));
    const frames = Math.ceil(note.seconds * frameRate);
    const stops = moves.map(({ values }) => translated(description, values));
    const curves = note.curves(moves[0].values);
    for (const name of Object.keys(stops[stops.length - 1])) {
      if (description.controls[name]?.size !== 1) continue;
      const curve = new Float32Array(frames);
      const heights = stops.map((stop) => stop[name]?.[0] ?? +description.controls[name].default);
      for (let frame = 0, next = 0; frame < frames; frame++) {
        while (next + 1 < moves.length && moves[next + 1].seconds * frameRate <= frame) next++;
        curve[frame] = heights[next];
      }
      curves[name] = (frame) => curve[Math.min(frame, frames - 1)];
    }
    const audio = await render(model, curves, frames * description.hop, pause, ++takes);
    return sound(note.shaped(audio, 0), true);
  },
};

onmessage = async ({ data: { id, name, values } }) => {
  running.add(id);
  try {
    const [task, quick] = [tasks, api].map((all) => /** @type {Record<string, Function>} */ (all)[name]);
    const result = await (task ? task(pauses(id), ...values) : quick(...values));
    postMessage({ id, result }, { transfer: result?.audio ? [result.audio.buffer] : [] });
  } catch (error) {
    postMessage({ id, error: error instanceof Error ? error.message : String(error) });
  }
  running.delete(id);
};
