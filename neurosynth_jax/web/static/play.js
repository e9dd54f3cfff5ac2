// "Play it yourself": keys, knobs and the live microphone.

import { closeMicrophone, openMicrophone, openOutput } from "./audio.js";
import { find, say, Trouble } from "./dom.js";
import { call } from "./engine.js";
import { Keyboard } from "./keyboard.js";
import { buildKnobs } from "./knobs.js";
import { PAD_KEY } from "./note.js";

const DROPOUTS_TO_MENTION = 3;
const MOST_RENDERING = 4; // A slide over the keys must not queue up a minute of work.
const LONGEST_GESTURE_SECONDS = 20;

export class Stage {
  card = find("#play");
  status = find("#play-status");
  /** @type {import("./instrument.js").Instrument | undefined} */
  instrument;
  /** @type {ReturnType<typeof openOutput> | undefined} */
  #output;
  /** @type {Promise<number> | undefined} How many voices can sound live. */
  #voices;
  /** @type {{stream: MediaStream, node: AudioNode} | undefined} */
  #microphone;
  #dropouts = 0;
  #rendering = 0;
  /** @type {Values} */
  #values = {};
  /** @type {{begun: number, moves: {seconds: number, values: Values}[]} | undefined} While the pad is held. */
  #gesture;

  constructor() {
    this.keyboard = new Keyboard({
      press: (key, velocity) => this.#press(key, velocity),
      release: (key) => this.#release(key),
      express: (expressions) => call("set", [{ expressions }]),
    });
    find("#sound").onclick = () => {
      this.#press(PAD_KEY);
      setTimeout(() => this.#release(PAD_KEY), 1000);
    };
    find("#live").onclick = () => this.#attempt(() => (this.#microphone ? this.#stopSinging() : this.#sing()));
    find("#midi").onclick = () =>
      this.#attempt(async () => {
        const [devices] = await Promise.all([this.keyboard.connectMidi(), this.#ready()]);
        say(this.status, devices ? "Your MIDI keyboard is ready." : "Plug in a MIDI keyboard, and it will play.");
      });
  }

  /** @param {import("./instrument.js").Instrument} instrument */
  choose(instrument) {
    this.keyboard.silence();
    call("dismiss", []).catch(() => {}); // A broken worker is reported at the first use.
    this.#stopSinging();
    this.instrument = instrument;
    this.#voices = undefined;
    const { description } = instrument;
    const { pitch } = description.controls;
    for (const part of ["#keys", "#octaves", "#midi"]) find(part).hidden = !pitch;
    find("#sound").hidden = Boolean(pitch);
    find("#live").hidden = !description.analysis || !description.streams;
    find("#play-hint").textContent = pitch
      ? `Tap the keys${matchMedia("(hover: none)").matches ? "" : ", or type the letters on them"}.`
      : Object.keys(description.gestures).length
        ? "Blend the classes, or leave all at zero for any. Each press of Play is a new take."
        : "Set the controls, then press Play.";
    if (pitch) this.keyboard.moveTo(12 * Math.round((+pitch.default - 8) / 12));
    if (description.controls.x && description.controls.y) find("#play-hint").append(" Or hold the pad, and move.");
    this.#gesture = undefined;
    find("#knobs").replaceChildren(...buildKnobs(description, (values) => this.#set(values), (down) => this.#touch(down)));
    say(this.status, "");
    this.card.hidden = false;
  }

  /** @param {Values} values */
  #set(values) {
    this.#values = values;
    const seconds = (performance.now() - (this.#gesture?.begun ?? 0)) / 1000;
    this.#gesture?.moves.push({ seconds: Math.min(seconds, LONGEST_GESTURE_SECONDS), values });
    call("set", [{ values }]);
  }

  /**
   * The pad sounds live if it can. Else its gesture is recorded, rendered and played.
   * @param {boolean} down
   */
  #touch(down) {
    if (down) this.#gesture = { begun: performance.now(), moves: [] };
    const gesture = this.#gesture;
    if (!gesture) return;
    this.#set(this.#values);
    if (!down) this.#gesture = undefined;
    this.#attempt(async () => {
      const { voices, output, instrument } = await this.#ready();
      if (instrument !== this.instrument) return;
      if (voices) return call(down ? "press" : "release", [PAD_KEY]);
      if (down) return say(this.status, "This instrument cannot keep up live here. Draw, and let go to hear it.");
      if (this.#rendering >= MOST_RENDERING) return;
      this.#rendering++;
      say(this.status, "Making your gesture…");
      const audio = await call("renderGesture", [instrument.url, gesture.moves]).finally(() => this.#rendering--);
      if (instrument !== this.instrument) return;
      say(this.status, "Playing your gesture.");
      output.playOnce(audio);
    });
  }

  /** @param {() => Promise<unknown>} work */
  #attempt(work) {
    work().catch((error) => say(this.status, error));
  }

  /** Opens the output and the model on first use. */
  async #ready() {
    const instrument = /** @type {import("./instrument.js").Instrument} */ (this.instrument);
    const opening = (this.#output ??= openOutput(() => {
      this.card.dataset.dropouts = `${++this.#dropouts}`;
      if (this.#dropouts === DROPOUTS_TO_MENTION) say(this.status, "If the sound stutters, close other tabs.");
    }));
    this.#voices ??= Promise.all([opening, instrument.load()]).then(() => {
      return instrument === this.instrument ? call("choose", [instrument.url]) : 0;
    });
    const voices = await this.#voices.catch((error) => {
      this.#voices = undefined;
      throw error;
    });
    const output = await opening;
    return { voices, output, instrument };
  }

  /** @param {number} key @param {number} [velocity] */
  #press(key, velocity) {
    this.#attempt(async () => {
      const waits = !this.instrument?.loaded;
      if (waits) say(this.status, "Loading the instrument…");
      const { voices, output, instrument } = await this.#ready();
      if (waits) say(this.status, "");
      // Keys that were tapped during the wait must not all sound at once.
      const isPast = waits && !this.keyboard.element.hidden && !this.keyboard.sustained.has(key);
      if (instrument !== this.instrument || isPast) return;
      if (voices) return call("press", [key, velocity]);
      const makesTakes = Object.keys(instrument.description.gestures).length > 0;
      if (!makesTakes) say(this.status, "This instrument cannot keep up live here, so each note is made first.");
      if (this.#rendering >= MOST_RENDERING) return;
      this.#rendering++;
      const audio = await call("renderNote", [instrument.url, key, velocity]).finally(() => this.#rendering--);
      if (instrument === this.instrument) output.playOnce(audio);
    });
  }

  /**
   * Waits as a press does, so that the two stay in order.
   * @param {number} key
   */
  #release(key) {
    if (!this.#voices) return;
    this.#attempt(async () => {
      await this.#ready();
      await call("release", [key]);
    });
  }

  async #sing() {
    const { voices, output, instrument } = await this.#ready();
    if (!voices) throw new Trouble("This device is too slow to follow you live. Use Record instead.");
    const stream = await openMicrophone();
    if (this.#microphone || instrument !== this.instrument) return closeMicrophone(stream);
    this.#microphone = { stream, node: output.context.createMediaStreamSource(stream) };
    this.#microphone.node.connect(output.player);
    await call("follow", [true]);
    find("#live").ariaPressed = "true";
    say(this.status, "Listening. Wear headphones, or the instrument will hear itself.");
  }

  async #stopSinging() {
    if (!this.#microphone) return;
    this.#microphone.node.disconnect();
    closeMicrophone(this.#microphone.stream);
    this.#microphone = undefined;
    find("#live").ariaPressed = "false";
    say(this.status, "");
    await call("follow", [false]);
  }
}
