// "Play it yourself": keys, knobs, the pad and the live microphone.

import { closeMicrophone, openMicrophone } from "./audio.js";
import { find, Trouble, write } from "./dom.js";
import { call, work } from "./engine.js";
import { Keyboard } from "./keyboard.js";
import { Lane } from "./lane.js";
import { PAD_KEY } from "./note.js";
import { liveOutput, playedBy, remember } from "./output.js";
import { state, tell, update, watch } from "./state.js";

/** @typedef {import("./instrument.js").Instrument} Instrument */
/** @typedef {{instrument: Instrument, voices: number, context: AudioContext}} Ready With so many voices that can sound live. */

const MOST_WAITING = 16; // A slide over the keys must not queue up minutes of work.
const LONGEST_GESTURE_SECONDS = 20;
const LONGEST_REPLAYED_MS = { note: 1000, rest: 50 }; // Short rests let it catch up.

/** @param {Instrument} instrument */
function advice({ description: { controls }, makesTakes, upload, job }) {
  const keys = `Tap the keys${matchMedia("(hover: none)").matches ? "" : ", or type the letters on them"}.`;
  const takes = "Blend the classes, or leave all at zero for any. Each press of Play is a new take.";
  return [
    controls.pitch ? keys : makesTakes ? takes : "Set the controls, then press Play.",
    controls.x && controls.y ? "Or hold the pad, and move." : "",
    upload && !job ? "To give it a recording of your own, open this page with neurosynth serve." : "",
  ].join(" ");
}

export class Stage {
  card = find("#play");
  lane = new Lane(find("#heard"));
  /** @type {Ready | undefined} */
  #ready;
  /** @type {Promise<Ready> | undefined} */
  #preparing;
  /** @type {{at: number, isPress: boolean, act: (ready: Ready) => unknown}[]} What was played before it was ready. */
  #early = [];
  /** @type {Promise<unknown>} */
  #lastTake = Promise.resolve();
  /** @type {{stream: MediaStream, node: AudioNode} | undefined} */
  #microphone;
  /** @type {{begun: number, moves: {seconds: number, values: Values}[]} | undefined} While the pad is held. */
  #gesture;

  constructor() {
    this.keyboard = new Keyboard({
      press: (key, velocity) => this.#press(key, velocity),
      release: (key) => this.#release(key),
      express: (expressions) => call("set", [{ expressions }]),
    });
    let timer = 0;
    find("#sound").onclick = () => {
      this.#press(PAD_KEY);
      clearTimeout(timer);
      timer = setTimeout(() => this.#release(PAD_KEY), 1000);
    };
    find("#live").onclick = () => (this.#microphone ? this.#stopSinging() : this.#sing().catch(tell));
    find("#midi").onclick = () =>
      this.keyboard.connectMidi().then((devices) => {
        tell(devices ? "Your MIDI keyboard is ready." : "Plug in a MIDI keyboard, and it will play.");
      }, tell);
    watch(() => this.#draw());
  }

  /** @param {Instrument} instrument */
  choose(instrument) {
    call("dismiss", []).catch(() => {}); // A broken worker is reported by its loading.
    this.#ready = this.#preparing = undefined;
    const { description, knobs } = instrument;
    const { pitch } = description.controls;
    for (const part of ["#keys", "#octaves", "#midi"]) find(part).hidden = !pitch;
    find("#sound").hidden = Boolean(pitch);
    find("#live").hidden = !description.analysis || !description.streams;
    find("#play-hint").textContent = advice(instrument);
    if (pitch) this.keyboard.moveTo(12 * Math.round((+pitch.default - 8) / 12));
    knobs.onChange = () => instrument === state.instrument && this.#set(knobs.values);
    knobs.onTouch = (down) => this.#touch(down, knobs.values);
    knobs.onChange();
    find("#knobs").replaceChildren(...knobs.parts);
    this.#prepare().catch(tell);
  }

  /** Lets go of the keys, the pad and the microphone. */
  silence() {
    this.keyboard.silence();
    this.#stopSinging();
    this.#early = [];
    this.#gesture = undefined;
  }

  #draw() {
    const { instrument, delay, dropouts } = state;
    if (state.recorder === "on") this.#stopSinging();
    this.card.hidden = !instrument;
    this.card.dataset.dropouts = `${dropouts}`;
    find("#live").ariaPressed = `${state.isSinging}`;
    this.lane.show("What you play will be here", state.heard);
    const ms = delay && [delay.pageMs + delay.deviceMs, delay.deviceMs].map(Math.round);
    const isSlow = this.#ready?.voices === 0 && !instrument?.makesTakes;
    const timing = ms ? `From key to sound: ${ms[0]} ms, of which this device takes ${ms[1]}. Notes at once: ${delay?.voices}.` : "";
    write(find("#delay"), isSlow ? "This instrument cannot keep up live here, so each sound is made first." : timing);
  }

  /** Loads the chosen instrument and times it. After a failure, the next call tries again. */
  #prepare() {
    const instrument = /** @type {Instrument} */ (state.instrument);
    return (this.#preparing ??= work("load", `Loading ${instrument.name}`, async (job) => {
      try {
        const [{ context }] = await job.wait(Promise.all([liveOutput(), instrument.load()]));
        const voices = await job.wait(call("choose", [instrument.url]));
        return (this.#ready = { instrument, voices, context });
      } catch (error) {
        if (!job.signal.aborted) this.#preparing = undefined;
        throw error;
      }
    }));
  }

  /**
   * What is played while the instrument loads or the output wakes sounds afterwards, whole and in order.
   * @param {boolean} isPress @param {(ready: Ready) => unknown} act
   */
  async #whenReady(isPress, act) {
    if (isPress) playedBy(state.instrument?.name ?? "");
    try {
      if (this.#ready?.context.state === "running" && !this.#early.length) return await act(this.#ready);
      if (!isPress && !this.#early.length) return;
      const early = this.#early.length ? this.#early : (this.#early = []);
      if (early.push({ at: performance.now(), isPress, act }) > 1) return;
      const ready = await this.#prepare().catch((error) => {
        early.length = 0;
        throw error;
      });
      await ready.context.resume();
      while (early === this.#early && early.length) {
        const [{ at, isPress, act }] = early.splice(0, 1);
        (async () => act(ready))().catch(tell);
        const wait = Math.min((early[0]?.at ?? at) - at, LONGEST_REPLAYED_MS[isPress ? "note" : "rest"]);
        await new Promise((resume) => setTimeout(resume, wait));
      }
    } catch (error) {
      tell(error);
    }
  }

  /** @param {number} key @param {number} [velocity] */
  #press(key, velocity) {
    this.#whenReady(true, ({ instrument, voices }) => {
      if (voices) return call("press", [key, velocity]);
      if (!instrument.makesTakes) return this.#make("Making a note", (job) => job.run("playNote", [instrument.url, key, velocity]));
      return this.#make("Making a take", async (job) => {
        const { audio } = await job.run("playTake", [instrument.url, instrument.knobs.values]);
        remember(`${instrument.name} take`, audio, instrument.description.sample_rate);
      });
    });
  }

  /** @param {number} key */
  #release(key) {
    this.#whenReady(false, () => call("release", [key]));
  }

  /**
   * Sounds that cannot be played live are made in turn.
   * @param {string} title @param {(job: import("./engine.js").Job) => Promise<unknown>} steps
   */
  #make(title, steps) {
    if (state.jobs.filter(({ kind }) => kind === "take").length >= MOST_WAITING) {
      throw new Trouble(`That one was left out, as ${MOST_WAITING} sounds are still being made. Wait, or press Stop.`);
    }
    const before = this.#lastTake.catch(() => {});
    return (this.#lastTake = work("take", title, (job) => before.then(() => steps(job))));
  }

  /** @param {Values} values */
  #set(values) {
    const seconds = (performance.now() - (this.#gesture?.begun ?? 0)) / 1000;
    this.#gesture?.moves.push({ seconds: Math.min(seconds, LONGEST_GESTURE_SECONDS), values });
    call("set", [{ values }]).catch(() => {});
  }

  /**
   * The pad sounds live if it can. Else its gesture is recorded, rendered and played.
   * @param {boolean} down @param {Values} values
   */
  #touch(down, values) {
    if (down) this.#gesture = { begun: performance.now(), moves: [] };
    const gesture = this.#gesture;
    if (!gesture) return;
    this.#set(values);
    if (!down) this.#gesture = undefined;
    this.#whenReady(down, ({ instrument, voices }) => {
      if (voices) return call(down ? "press" : "release", [PAD_KEY]);
      if (down) return tell(`Draw for up to ${LONGEST_GESTURE_SECONDS} s, and let go to hear it.`);
      tell("");
      return this.#make("Making your gesture", async (job) => {
        const { audio } = await job.run("playGesture", [instrument.url, gesture.moves]);
        remember(`${instrument.name} gesture`, audio, instrument.description.sample_rate);
      });
    });
  }

  async #sing() {
    const { voices, instrument, context } = await this.#prepare();
    if (!voices) throw new Trouble("This device is too slow to follow you live. Use Record instead.");
    const [stream, { node }] = await Promise.all([openMicrophone(), liveOutput()]);
    if (this.#microphone || instrument !== state.instrument) return closeMicrophone(stream);
    if (state.recorder !== "off") {
      closeMicrophone(stream);
      throw new Trouble("Stop the recording first, and then sing live.");
    }
    this.#microphone = { stream, node: context.createMediaStreamSource(stream) };
    this.#microphone.node.connect(node);
    playedBy(instrument.name);
    update({ isSinging: true, news: "" });
    await call("follow", [true]);
  }

  #stopSinging() {
    if (!this.#microphone) return;
    this.#microphone.node.disconnect();
    closeMicrophone(this.#microphone.stream);
    this.#microphone = undefined;
    update({ isSinging: false });
    call("follow", [false]).catch(tell);
  }
}
