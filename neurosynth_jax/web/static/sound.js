// A finished sound, which can be drawn, played and saved.

import { toWav } from "./wav.js";

const COLUMNS = 220;
const LOOKED_AT = 400; // Samples in each column.

export class Sound {
  /** @type {string | undefined} */
  #url;
  /** @type {() => Blob} */
  #makeFile;

  /**
   * @param {string} title @param {string} fileName @param {Float32Array} samples @param {number} rate
   * @param {Blob} [file] Without one, it is made when first needed.
   */
  constructor(title, fileName, samples, rate, file) {
    this.title = title;
    this.fileName = fileName;
    this.seconds = samples.length / rate;
    this.levels = outline(samples);
    this.#makeFile = file ? given(file) : toWav.bind(null, samples, rate);
  }

  get url() {
    return (this.#url ??= URL.createObjectURL(this.#makeFile()));
  }

  /** Frees its file, once the page no longer shows it. */
  forget() {
    if (this.#url) URL.revokeObjectURL(this.#url);
    this.#url = undefined;
  }
}

/** @param {Blob} file Out here, the function holds on to no samples. */
const given = (file) => () => file;

/**
 * Peaks over time; the highest is 1.
 * @param {Float32Array} samples
 */
function outline(samples) {
  const peaks = Array.from({ length: COLUMNS }, (_, column) => {
    const start = Math.floor((column * samples.length) / COLUMNS);
    return samples.subarray(start, start + LOOKED_AT).reduce((peak, x) => Math.max(peak, Math.abs(x)), 0);
  });
  const highest = Math.max(...peaks, 1e-4);
  return peaks.map((peak) => peak / highest);
}
