// An exported instrument on onnxruntime-web. This runs in the worker.

import { noise } from "./noise.js";

/** @typedef {Record<string, number[] | ((frame: number, element?: number) => number)>} Curves */

/** @type {any} */
let ort;
/** @type {Promise<unknown>} */
let lastRun = Promise.resolve();

/** @param {string} path */
const beside = (path) => new URL(path, import.meta.url).href;

/** @param {string | URL} url */
export async function download(url) {
  const response = await fetch(url);
  if (!response.ok) throw new Error(`${url} answered ${response.status}`);
  return response;
}

/**
 * The runtime takes one call at a time.
 * @param {() => Promise<any>} call
 */
function inTurn(call) {
  const result = lastRun.then(call);
  lastRun = result.catch(() => {});
  return result;
}

/** @param {URL} url */
async function openGraph(url) {
  const bytes = await (await download(url)).arrayBuffer();
  if (!ort) {
    const runtime = await import(beside("runtime/ort.wasm.min.js"));
    runtime.env.wasm.numThreads = 1; // Threads need headers that a static host does not send.
    runtime.env.wasm.wasmPaths = {
      mjs: beside("runtime/ort-wasm-simd-threaded.js"),
      wasm: beside("runtime/ort-wasm-simd-threaded.wasm"),
    };
    ort = runtime;
  }
  return inTurn(() => ort.InferenceSession.create(new Uint8Array(bytes), { logSeverityLevel: 3 }));
}

/** @param {number[]} values @param {number} length */
function filled(values, length) {
  const array = new Float32Array(length);
  if (values.length === 1) return array.fill(values[0]);
  for (let start = 0; start < length; start += values.length) array.set(values, start);
  return array;
}

export class Model {
  /** @param {Description} description @param {any} step @param {any} analysis */
  constructor(description, step, analysis) {
    this.description = description;
    this.step = step;
    this.analysis = analysis;
    this.frameRate = description.sample_rate / description.hop;
    this.blockSeconds = description.frames / this.frameRate;
  }

  /** @param {string} url Of its description. */
  static async load(url) {
    /** @type {Description} */
    const description = await (await download(url)).json();
    const step = await openGraph(new URL(description.graph, url));
    const ears = description.analysis ?? description.encoder;
    const analysis = ears && (await openGraph(new URL(ears.graph, url)));
    return new Model(description, step, analysis);
  }

  /**
   * What the analysis or the encoder finds in a window of audio.
   * @param {Float32Array} window
   * @returns {Promise<Record<string, {data: Float32Array}>>}
   */
  listen(window) {
    const audio = new ort.Tensor("float32", window, [window.length]);
    return inTurn(() => this.analysis.run({ audio }));
  }

  /**
   * The share of the time that one voice needs at best, so that a busy moment does not count.
   * @param {number} enough Above this share it is timed for longer, as a cold runtime is up to twice as slow.
   */
  async measureLoad(enough) {
    const voice = new Voice(this, 0);
    const begun = performance.now();
    let least = Infinity;
    for (let block = 0; block < 4 || ((block < 30 || least > enough) && performance.now() - begun < 500); block++) {
      const start = performance.now();
      await voice.next({});
      least = Math.min(least, (performance.now() - start) / 1000 / this.blockSeconds);
    }
    return least;
  }
}

/** One stream of a model, block by block. */
export class Voice {
  /** @param {Model} model @param {number} seed */
  constructor(model, seed) {
    this.model = model;
    this.seed = seed;
    this.frame = 0;
    /** @type {Record<string, unknown>} */
    this.state = {};
    for (const [name, { shape, initial }] of Object.entries(model.description.state)) {
      const size = shape.reduce((a, b) => a * b, 1);
      this.state[name] = new ort.Tensor("float32", filled(initial, size), shape);
    }
  }

  /** A voice that goes on from here by itself. */
  fork() {
    return Object.assign(Object.create(Voice.prototype), this, { state: { ...this.state } });
  }

  /**
   * Each control's values for the next block.
   * @param {Curves} curves Constants, or functions of the frame. A missing one takes its default.
   */
  sample(curves) {
    const { controls, frames } = this.model.description;
    /** @type {Record<string, Float32Array>} */
    const sampled = {};
    for (const [name, control] of Object.entries(controls)) {
      const { size, alias } = control;
      if (alias) continue;
      const given = curves[name] ?? [control.default].flat();
      const values =
        typeof given === "function"
          ? Float32Array.from({ length: frames * size }, (_, i) => given(this.frame + Math.floor(i / size), i % size))
          : filled(given, frames * size);
      sampled[name] = values.map((x) => Math.min(Math.max(x, control.minimum), control.maximum));
    }
    return sampled;
  }

  /** @param {Curves} curves */
  next(curves) {
    return this.advance(this.sample(curves));
  }

  /**
   * @param {Record<string, Float32Array>} sampled
   * @returns {Promise<Samples>}
   */
  async advance(sampled) {
    const { controls, frames, noise_size: noiseSize } = this.model.description;
    const feeds = { ...this.state };
    for (const [name, values] of Object.entries(sampled)) {
      const { size, default: usual } = controls[name];
      feeds[name] = new ort.Tensor("float32", values, Array.isArray(usual) ? [frames, size] : [frames]);
    }
    if (noiseSize) {
      const white = noise(this.seed, this.frame, frames, noiseSize);
      feeds.noise = new ort.Tensor("float32", white, [frames, noiseSize]);
    }
    const results = await inTurn(() => this.model.step.run(feeds));
    for (const name in this.state) this.state[name] = results[`next_${name}`];
    this.frame += frames;
    return results.audio.data;
  }
}

/**
 * A whole sound, with the latency taken out.
 * @param {Model} model @param {Curves} curves @param {number} samples
 * @param {(done: number) => Promise<void>} pause Is told the share done, and throws to cancel.
 */
export async function render(model, curves, samples, pause, seed = 0) {
  const voice = new Voice(model, seed);
  const { latency } = model.description;
  const audio = new Float32Array(samples);
  for (let start = -latency; start < samples; ) {
    const block = await voice.next(curves);
    const skipped = Math.max(-start, 0);
    if (skipped < block.length) audio.set(block.subarray(skipped, samples - start), start + skipped);
    start += block.length;
    await pause(Math.max(start, 0) / samples);
  }
  return audio;
}
