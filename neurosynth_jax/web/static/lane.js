// A sound on the page: a play button, and its level drawn behind its melody.

import { find } from "./dom.js";

const COLUMNS = 220;
const LOOKED_AT = 400; // Samples in each column.

export class Lane {
  /** @type {Lane[]} */
  static all = [];
  audio = new Audio();
  /** @type {number[]} */
  levels = [];
  /** @type {ArrayLike<number>} In MIDI, with 0 in rests. */
  pitch = [];
  seconds = 0;

  /** @param {HTMLElement} element */
  constructor(element) {
    this.element = element;
    this.button = /** @type {HTMLButtonElement} */ (find("button", element));
    this.canvas = /** @type {HTMLCanvasElement} */ (find("canvas", element));
    Lane.all.push(this);
    this.button.onclick = () => (this.audio.paused ? this.play() : this.audio.pause());
    this.canvas.onclick = ({ offsetX }) => {
      this.audio.currentTime = (this.seconds * offsetX) / this.canvas.clientWidth;
      this.play();
    };
    this.audio.onplay = this.audio.onpause = this.audio.onemptied = () => this.#follow();
    new ResizeObserver(() => this.#draw()).observe(this.canvas);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.#draw());
  }

  play() {
    for (const lane of Lane.all) lane.audio.pause();
    if (this.seconds) this.audio.play().catch(() => {}); // Refused or replaced: the button stays.
  }

  /**
   * @param {string} title
   * @param {{file: Blob, samples: Float32Array, rate: number}} [sound] Without one, it is empty.
   */
  show(title, sound) {
    find(".title", this.element).textContent = title;
    URL.revokeObjectURL(this.audio.src);
    if (sound) this.audio.src = URL.createObjectURL(sound.file);
    else this.audio.pause();
    this.button.disabled = !sound;
    this.seconds = sound ? sound.samples.length / sound.rate : 0;
    this.levels = sound ? outline(sound.samples) : [];
    this.showPitch([]);
  }

  /** @param {ArrayLike<number>} pitch */
  showPitch(pitch) {
    this.pitch = pitch;
    for (const lane of Lane.all) lane.#draw();
  }

  #follow() {
    const { paused, ended, currentTime } = this.audio;
    this.button.ariaPressed = `${!paused}`;
    find("i", this.element).style.left = currentTime && !ended ? `${(100 * currentTime) / this.seconds}%` : "";
    if (!paused) requestAnimationFrame(() => this.#follow());
  }

  #draw() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    Object.assign(this.canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const pen = /** @type {CanvasRenderingContext2D} */ (this.canvas.getContext("2d"));
    const style = getComputedStyle(this.canvas);
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.fillStyle = style.getPropertyValue("--wave");
    const bars = Math.min(Math.floor(width / 4), this.levels.length);
    for (let bar = 0; bar < bars; bar++) {
      const tall = Math.max(0.66 * height * this.levels[Math.floor((bar * COLUMNS) / bars)], 1);
      pen.fillRect((bar * width) / bars, 0.58 * height - tall / 2, (0.6 * width) / bars, tall);
    }

    const stride = Math.ceil(this.pitch.length / (2 * width + 1));
    const points = Array.from(this.pitch).filter((_, frame) => frame % stride === 0);
    const notes = points.filter(Boolean).sort((a, b) => a - b);
    const [low, high] = [0.01, 0.99].map((share) => notes[Math.floor(share * notes.length)]);
    pen.beginPath();
    points.forEach((pitch, index) => {
      const y = height * (0.58 - (0.56 * (pitch - (low + high) / 2)) / Math.max(high - low, 8));
      if (pitch) pen[points[index - 1] ? "lineTo" : "moveTo"]((index * width) / points.length, y);
    });
    Object.assign(pen, { strokeStyle: style.color, lineWidth: 2, lineJoin: "round", lineCap: "round" });
    pen.stroke();
  }
}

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
