// Notes from the screen, the computer's keyboard and MIDI.

import { Controllers } from "./controllers.js";
import { find, make, Trouble } from "./dom.js";

/**
 * @typedef {object} Player
 * @property {(key: number, velocity?: number) => void} press
 * @property {(key: number) => void} release
 * @property {(byKey: Record<number, Expression>) => void} express
 */

// By their place, so that any layout plays alike.
const CODES = [..."AWSEDFTGYHUJKOLP"].map((letter) => `Key${letter}`);
const NAMES = ["C", "C sharp", "D", "D sharp", "E", "F", "F sharp", "G", "G sharp", "A", "A sharp", "B"];
const KEYS = 25;

export class Keyboard {
  element = find("#keys");
  lowest = 60;
  /** @type {Map<string, number>} What holds each key down. */
  held = new Map();
  /** @type {Set<number>} */
  sustained = new Set();
  /** @type {Map<string, Controllers>} By device. */
  controllers = new Map();
  /** @type {Map<number, Controllers["channels"][0]>} On which each key was last played. */
  channels = new Map();
  pedal = false;
  releasedAt = 0;
  letters = CODES.map((code) => code.slice(3));

  /** @param {Player} player */
  constructor(player) {
    this.player = player;
    find("#lower").onclick = () => this.moveTo(this.lowest - 12);
    find("#higher").onclick = () => this.moveTo(this.lowest + 12);
    this.element.oncontextmenu = (event) => event.preventDefault();
    this.element.onpointerdown = this.element.onpointerover = (event) => {
      const target = /** @type {HTMLElement} */ (event.target);
      if (!event.buttons || !target.dataset.key) return;
      // A finger is tied to the key it first touched, unless it is let go of.
      if (target.hasPointerCapture(event.pointerId)) target.releasePointerCapture(event.pointerId);
      this.#down(`pointer ${event.pointerId}`, +target.dataset.key);
    };
    for (const type of /** @type {const} */ (["pointerup", "pointercancel"])) {
      addEventListener(type, ({ pointerId }) => this.#up(`pointer ${pointerId}`));
    }
    addEventListener("keydown", (event) => this.#type(event));
    addEventListener("keyup", ({ code }) => this.#up(code));
    addEventListener("blur", () => this.#releaseWhere((holder) => !holder.startsWith("midi")));
    // Screen readers and voice control send a click alone.
    this.element.onclick = ({ target }) => {
      const { key } = /** @type {HTMLElement} */ (target).dataset;
      if (!key || performance.now() - this.releasedAt < 100 || this.held.size) return;
      this.#down("click", +key);
      setTimeout(() => this.#up("click"), 400);
    };
    /** @type {any} */ (navigator).keyboard
      ?.getLayoutMap()
      .then((/** @type {Map<string, string>} */ layout) => {
        this.letters = CODES.map((code, index) => layout.get(code)?.toUpperCase() ?? this.letters[index]);
        this.moveTo(this.lowest);
      })
      .catch(() => {}); // Then the letters are those of a US keyboard.
  }

  /** @param {number} lowest A C. */
  moveTo(lowest) {
    this.lowest = Math.min(Math.max(lowest, 24), 96);
    const buttons = Array.from({ length: KEYS }, (_, index) => {
      const [key, name] = [this.lowest + index, NAMES[index % 12]];
      const ariaLabel = `${name} ${Math.floor(key / 12) - 1}`;
      const button = make("button", { ariaLabel, tabIndex: index ? -1 : 0 }, this.letters[index] ?? "");
      button.dataset.key = `${key}`;
      button.classList.toggle("black", name.length > 1);
      button.classList.toggle("upper", index > 12);
      return button;
    });
    this.element.replaceChildren(...buttons);
    find("#octave").textContent = `From ${buttons[0].ariaLabel?.replace(" ", "")}`;
  }

  silence() {
    this.held.clear();
    this.pedal = false;
    this.#settle();
    for (const { channels } of this.controllers.values()) for (const channel of channels) channel.bend = 0;
  }

  /** @param {(holder: string) => boolean} applies */
  #releaseWhere(applies) {
    for (const holder of [...this.held.keys()].filter(applies)) this.#up(holder);
  }

  /** Gives the number of devices. Those that are plugged in later play too. */
  async connectMidi() {
    if (!navigator.requestMIDIAccess) throw new Trouble("This browser has no MIDI. Try Chrome, Edge or Firefox.");
    const access = await navigator.requestMIDIAccess().catch(() => {
      // Firefox refuses without asking when it finds no device.
      throw new Trouble(
        navigator.userAgent.includes("Firefox")
          ? "Firefox offers MIDI only if a keyboard is plugged in. Plug one in, restart Firefox, and allow its add-on."
          : "MIDI was refused. Allow it for this page, beside the address bar, and try again.",
      );
    });
    const listen = () =>
      access.inputs.forEach((input, id) => (input.onmidimessage = ({ data }) => this.#midi(id, data)));
    access.onstatechange = ({ port }) => (port?.state === "disconnected" ? this.silence() : listen());
    listen();
    return [.../** @type {any} */ (access.inputs)].length;
  }

  /** @param {string} device @param {Uint8Array | null} data */
  #midi(device, data) {
    const [status, first, second] = data ?? [];
    if (!(status < 0xf0)) return; // A clock ticks dozens of times a second.
    const [kind, holder] = [status >> 4, `midi ${device} ${status & 15} ${first}`];
    const controllers = this.controllers.get(device) ?? new Controllers();
    this.controllers.set(device, controllers);
    controllers.take(status, first, second);
    if (kind > 0xa) this.#express();
    if (kind === 0x9 && second) this.#down(holder, first, second, controllers.channels[status & 15]);
    else if (kind === 0x9 || kind === 0x8) this.#up(holder);
    else if (kind === 0xb && (first === 120 || first === 123)) this.silence();
    else if (kind === 0xb && first === 64) {
      this.pedal = second >= 64;
      this.#settle();
    }
  }

  /** @param {KeyboardEvent} event */
  #type(event) {
    const { code, target } = event;
    const isShortcut = event.ctrlKey || event.metaKey || event.altKey;
    if (isShortcut || this.element.hidden || !(target instanceof HTMLElement)) return;
    if (CODES.includes(code)) event.preventDefault(); // In a list, it would choose another preset.
    const focused = target.dataset.key;
    if (focused && (code === "ArrowLeft" || code === "ArrowRight")) {
      const next = code === "ArrowLeft" ? target.previousElementSibling : target.nextElementSibling;
      if (!(next instanceof HTMLElement) || !next.offsetParent) return;
      [target.tabIndex, next.tabIndex] = [-1, 0];
      next.focus();
    } else if (event.repeat) return;
    else if (focused && (code === "Space" || code === "Enter")) this.#down(code, +focused);
    else if (CODES.includes(code)) this.#down(code, this.lowest + CODES.indexOf(code));
  }

  #express() {
    this.player.express(Object.fromEntries([...this.channels].map(([key, channel]) => [key, channel.expression])));
  }

  /** @param {string} holder @param {number} key @param {number} [velocity] @param {Controllers["channels"][0]} [channel] */
  #down(holder, key, velocity, channel) {
    if (this.held.get(holder) === key) return;
    this.#up(holder);
    if (channel) this.channels.set(key, channel);
    if (channel || this.channels.delete(key)) this.#express();
    this.held.set(holder, key);
    this.sustained.add(key);
    this.element.querySelector(`[data-key="${key}"]`)?.classList.add("down");
    this.player.press(key, velocity);
  }

  /** @param {string} holder */
  #up(holder) {
    if (!this.held.delete(holder)) return;
    this.releasedAt = performance.now();
    this.#settle();
  }

  /** Lets go of the notes that neither a key nor the pedal holds. */
  #settle() {
    for (const key of this.pedal ? [] : this.sustained) {
      if ([...this.held.values()].includes(key)) continue;
      this.sustained.delete(key);
      this.element.querySelector(`[data-key="${key}"]`)?.classList.remove("down");
      this.player.release(key);
    }
  }
}
