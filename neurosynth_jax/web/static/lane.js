// A sound on the page: a play button, its level drawn behind its melody, and its download.

import { find } from "./dom.js";
import { pause, play, position } from "./output.js";
import { state } from "./state.js";

export class Lane {
  /** @type {import("./sound.js").Sound | undefined} */
  sound;
  /** @type {ArrayLike<number> | undefined} In MIDI, with 0 in rests. */
  pitch;
  #frame = 0;

  /** @param {HTMLElement} element */
  constructor(element) {
    this.element = element;
    this.button = /** @type {HTMLButtonElement} */ (find("button", element));
    this.canvas = /** @type {HTMLCanvasElement} */ (find("canvas", element));
    this.link = /** @type {HTMLAnchorElement} */ (find("a", element));
    this.button.onclick = () => this.sound && (state.playing === this.sound ? pause() : play(this.sound));
    this.canvas.onclick = ({ offsetX }) => this.sound && play(this.sound, offsetX / this.canvas.clientWidth);
    this.link.onclick = this.link.oncontextmenu = () => void (this.link.href = this.sound?.url ?? "");
    new ResizeObserver(() => this.#draw()).observe(this.canvas);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.#draw());
  }

  /** @param {string} empty Its title without a sound. @param {Lane["sound"]} sound @param {Lane["pitch"]} [pitch] */
  show(empty, sound, pitch) {
    const before = this.sound;
    const changed = sound !== before || pitch !== this.pitch;
    Object.assign(this, { sound, pitch });
    find(".title", this.element).textContent = sound?.title ?? empty;
    this.button.disabled = this.link.hidden = !sound;
    this.link.download = sound?.fileName ?? "";
    if (changed) this.#draw();
    this.#follow();
    if (before === sound) return;
    if (before && before === state.playing) pause(); // Its button is gone.
    before?.forget();
  }

  #follow() {
    const isPlaying = Boolean(this.sound) && state.playing === this.sound;
    const share = this.sound ? position(this.sound) : 0;
    this.button.ariaPressed = `${isPlaying}`;
    find("i", this.element).style.left = share ? `${100 * share}%` : "";
    cancelAnimationFrame(this.#frame);
    if (isPlaying) this.#frame = requestAnimationFrame(() => this.#follow());
  }

  #draw() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    Object.assign(this.canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const pen = /** @type {CanvasRenderingContext2D} */ (this.canvas.getContext("2d"));
    const style = getComputedStyle(this.canvas);
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.fillStyle = style.getPropertyValue("--wave");
    const [levels, curve] = [this.sound?.levels ?? [], this.pitch ?? []];
    const bars = Math.min(Math.floor(width / 4), levels.length);
    for (let bar = 0; bar < bars; bar++) {
      const tall = Math.max(0.66 * height * levels[Math.floor((bar * levels.length) / bars)], 1);
      pen.fillRect((bar * width) / bars, 0.58 * height - tall / 2, (0.6 * width) / bars, tall);
    }

    const stride = Math.ceil(curve.length / (2 * width + 1));
    const points = Array.from(curve).filter((_, frame) => frame % stride === 0);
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
